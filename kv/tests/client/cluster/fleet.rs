//! A cluster of real servers.

use std::net::{IpAddr, TcpListener};

use anyhow::Result;
use rdma_kv::client::{Command, Connection, Value};
use rdma_kv_benches::Server;
use rdma_kv_protocol::internal::slot_of;

/// The slots of each primary at the start.
pub(super) const SHARES: [(u16, u16); 3] = [(0, 5460), (5461, 10922), (10923, 16383)];

/// Three primaries. A fourth node is a replica of the first.
pub(super) struct Fleet {
    pub(super) nodes: Vec<Server>,
    ids: Vec<String>,
}

impl Fleet {
    /// Each node listens on its device too, if it has one. None is ever taken for failed, however busy
    /// the host is, so a test promotes the replica itself.
    pub(super) fn start<const N: usize>(
        make: fn(Option<IpAddr>, &[&str]) -> Result<Server>,
        devices: [Option<IpAddr>; N],
    ) -> Result<Self> {
        let (mut fleet, mut buses) = (Self { nodes: Vec::new(), ids: Vec::new() }, Vec::new());
        for (index, device) in devices.into_iter().enumerate() {
            let bus = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
            let flags = format!(
                "--cluster-enabled yes --cluster-port {bus} --cluster-node-timeout 60000 \
                 --repl-diskless-sync-delay 0"
            );
            let node = make(device, &Vec::from_iter(flags.split(' ')))?;
            node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1))?;
            if let Some((first, last)) = SHARES.get(index) {
                node.ask(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"))?;
            }
            for (other, bus) in fleet.nodes.iter().zip(&buses) {
                node.ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port()))?;
            }
            fleet.ids.push(node.ask("CLUSTER MYID")?.lines().nth(1).unwrap_or_default().into());
            fleet.nodes.push(node);
            buses.push(bus);
        }
        for node in &fleet.nodes {
            fleet.ids.iter().try_for_each(|id| await_text(node, "CLUSTER NODES", id))?;
        }
        if let Some(replica) = fleet.nodes.get(3) {
            replica.ask(&format!("CLUSTER REPLICATE {}", fleet.ids[0]))?;
            await_text(replica, "INFO replication", "master_link_status:up")?;
        }
        fleet.nodes.iter().try_for_each(|it| await_text(it, "CLUSTER INFO", "cluster_state:ok"))?;
        Ok(fleet)
    }

    /// How many errors with this code the nodes have given.
    pub(super) fn errors(&self, code: &str) -> Result<usize> {
        let start = format!("errorstat_{code}:count=");
        let count = |node: &Server| {
            let info = node.ask("INFO errorstats")?;
            Ok(info
                .lines()
                .find_map(|line| line.strip_prefix(&start))
                .unwrap_or("0")
                .parse::<usize>()?)
        };
        self.nodes.iter().map(count).sum()
    }

    pub(super) fn flush(&self) -> Result<()> {
        self.nodes[..3].iter().try_for_each(|node| node.ask("FLUSHALL").map(drop))
    }

    pub(super) fn migration(&self, tag: &str, from: usize, to: usize) -> Result<Migration<'_>> {
        let slot = slot_of(tag.as_bytes());
        self.nodes[to].ask(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.ids[from]))?;
        self.nodes[from].ask(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.ids[to]))?;
        Ok(Migration { fleet: self, slot, from, to })
    }
}

/// A slot that is on its way from one primary to another.
pub(super) struct Migration<'a> {
    fleet: &'a Fleet,
    slot: u16,
    from: usize,
    to: usize,
}

impl Migration<'_> {
    pub(super) fn carry(&self, key: &str) -> Result<()> {
        let (nodes, limit) = (&self.fleet.nodes, 60_000);
        let line = format!("MIGRATE 127.0.0.1 {} {key} 0 {limit}", nodes[self.to].port());
        nodes[self.from].ask(&line).map(drop)
    }

    /// Carries the keys over one by one. Other tasks of the core run in between.
    pub(super) async fn finish(self) -> Result<()> {
        let Self { fleet, slot, from, to } = self;
        let mut source = Connection::connect(&fleet.nodes[from].tcp().url().parse()?).await?;
        let next = Command::new("CLUSTER").arg("GETKEYSINSLOT").arg(u32::from(slot)).arg(1);
        while let Some(key) = source.call::<Vec<String>>(next.clone()).await?.pop() {
            self.carry(&key)?;
            source.call::<Value>(Command::new("PING")).await?;
        }
        for node in [to, from] {
            fleet.nodes[node].ask(&format!("CLUSTER SETSLOT {slot} NODE {}", fleet.ids[to]))?;
        }
        Ok(())
    }
}

/// The `nth` hash tag that leads to a primary at the start.
pub(super) fn tag(primary: usize, nth: usize) -> String {
    let (first, last) = SHARES[primary];
    let mut tags = (0..).map(|n| format!("{{{n}}}"));
    let tag =
        tags.by_ref().filter(|tag| (first..=last).contains(&slot_of(tag.as_bytes()))).nth(nth);
    tag.expect("there is no end of them")
}

fn await_text(node: &Server, command: &str, text: &str) -> Result<()> {
    node.process().wait_for(text, || Ok(node.ask(command)?.contains(text).then_some(())))
}
