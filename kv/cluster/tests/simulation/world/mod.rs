//! Nodes, their disks and their network, in simulated time. One seed decides everything.

mod host;
mod network;
mod referee;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{IpAddr, Ipv4Addr};

pub(crate) use host::Host;
use network::Network;
use rdma_kv_cluster::{Action, Cluster, Epoch, LinkId, Millis, NodeId, Settings, Slot, TICK};
pub(crate) use referee::Referee;

const START: Millis = 1_800_000_000_000;
const FIRST_ADDRESS: u32 = 0x0a00_0001;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Tick {
        host: usize,
    },
    /// An attempt to connect reaches the other host, or times out.
    Dial {
        from: usize,
        life: u32,
        link: LinkId,
        to: Option<usize>,
    },
    /// The oldest packet on its way to one end of a connection arrives.
    Arrival {
        end: usize,
    },
}

pub(crate) struct World {
    pub(crate) now: Millis,
    pub(crate) rng: fastrand::Rng,
    pub(crate) hosts: Vec<Host>,
    pub(crate) referee: Referee,
    /// The longest time that a packet takes.
    pub(crate) latency: Millis,
    /// Whether a host may lose power just after it has sent a vote.
    pub(crate) voters_crash: bool,
    network: Network,
    events: BinaryHeap<Reverse<(Millis, u64, Event)>>,
    scheduled: u64,
}

impl World {
    /// Nodes that know nothing of each other.
    pub(crate) fn new(size: usize, settings: &Settings, seed: u64) -> Self {
        let mut world = Self {
            now: START,
            rng: fastrand::Rng::with_seed(seed),
            hosts: Vec::new(),
            referee: Referee::default(),
            latency: 2,
            voters_crash: false,
            network: Network::default(),
            events: BinaryHeap::new(),
            scheduled: 0,
        };
        for host in 0..size {
            let address = Ipv4Addr::from(FIRST_ADDRESS + host as u32).into();
            world.hosts.push(Host::new(address, settings.clone()));
            world.start(host);
            let phase = world.rng.u64(..TICK);
            world.schedule(phase, Event::Tick { host });
        }
        world
    }

    /// Does what `valkey-cli --cluster create` does. The first `shards` hosts are the primaries,
    /// and host `n` replicates host `n % shards`. Returns how long the nodes take to agree.
    pub(crate) fn form(&mut self, shards: usize) -> Millis {
        let began = self.now;
        for host in 0..self.hosts.len() {
            let slots = Slot::all().filter(|slot| slot.index() * shards / Slot::COUNT == host);
            self.command(host, |node, now| node.add_slots(slots, now)).unwrap();
            self.command(host, |node, now| node.set_config_epoch(Epoch(host as u64 + 1), now))
                .unwrap();
            if host > 0 {
                self.meet(host, 0);
            }
        }
        let size = self.hosts.len();
        self.run_until("all nodes know each other", |world| {
            (0..size).all(|host| {
                world.node(host).nodes().filter(|node| !node.in_handshake()).count() == size
            })
        });
        for host in shards..size {
            let primary = self.id(host % shards);
            self.command(host, |node, now| node.replicate(Some(primary), now)).unwrap();
        }
        self.converge();
        self.now - began
    }

    pub(crate) fn meet(&mut self, host: usize, other: usize) {
        let ip = self.hosts[other].address;
        self.command(host, |node, now| node.meet(ip, 6379, 16379, now)).unwrap();
    }

    pub(crate) fn node(&self, host: usize) -> &Cluster {
        self.hosts[host].node.as_ref().expect("the host is running")
    }

    pub(crate) fn id(&self, host: usize) -> NodeId {
        self.hosts[host].id.expect("the host has run")
    }

    pub(crate) fn running(&self) -> impl Iterator<Item = (&Host, &Cluster)> {
        self.hosts.iter().filter_map(|host| Some((host, host.node.as_ref()?)))
    }

    /// Gives a running node one input, and carries out what it asks for.
    pub(crate) fn command<T>(
        &mut self,
        host: usize,
        input: impl FnOnce(&mut Cluster, Millis) -> T,
    ) -> T {
        let Host { node, local, .. } = &mut self.hosts[host];
        let node = node.as_mut().expect("the host is running");
        node.observe(*local);
        let result = input(node, self.now);
        while let Some(action) = self.hosts[host].node.as_mut().and_then(Cluster::poll_action) {
            self.perform(host, action);
        }
        result
    }

    fn perform(&mut self, host: usize, action: Action) {
        match action {
            Action::Connect { link, ip, .. } => self.dial(host, link, &ip),
            Action::Close(link) => self.hang_up(host, link),
            Action::Send { link, message } => {
                let vote = self.referee.on_send(&mut self.hosts[host], &message);
                self.send(host, link, message);
                if vote && self.voters_crash && self.hosts[host].has_disk && self.rng.u8(..4) == 0 {
                    self.cut_power(host);
                    self.start(host);
                }
            }
            Action::Reroute => self.referee.on_reroute(&mut self.hosts[host]),
            action => self.hosts[host].perform(action, self.now),
        }
    }

    /// Starts a host that is not running, from its file.
    pub(crate) fn start(&mut self, host: usize) {
        self.hosts[host].start(self.rng.u64(..), self.now);
        self.command(host, |_, _| ());
    }

    /// Ends the process. Its peers see their connections close.
    pub(crate) fn kill(&mut self, host: usize) {
        let links: Vec<_> = self.hosts[host].links.keys().copied().collect();
        links.into_iter().for_each(|link| self.hang_up(host, link));
        self.hosts[host].stop();
    }

    /// Stops the machine. Its peers hear nothing, and what it has not synced is lost.
    pub(crate) fn cut_power(&mut self, host: usize) {
        self.hosts[host].stop();
        self.hosts[host].lose_power();
    }

    pub(crate) fn run(&mut self, duration: Millis) {
        let end = self.now + duration;
        while self.events.peek().is_some_and(|Reverse((at, ..))| *at <= end) {
            let Reverse((at, _, event)) = self.events.pop().expect("it was just seen");
            self.now = at;
            match event {
                Event::Tick { host } => self.tick(host),
                Event::Dial { from, life, link, to } => self.on_dial(from, life, link, to),
                Event::Arrival { end } => self.on_arrival(end),
            }
        }
        self.now = end;
    }

    /// Runs until something is true, and returns how long that took.
    pub(crate) fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Millis {
        self.wait(|world| if holds(world) { Ok(()) } else { Err(format!("not so: {what}")) })
    }

    /// Runs until the running nodes agree and serve all slots, and returns how long that took.
    pub(crate) fn converge(&mut self) -> Millis {
        self.wait(Self::agreement)
    }

    fn wait(&mut self, check: impl Fn(&Self) -> Result<(), String>) -> Millis {
        // Long enough for several elections to fail.
        let (began, patience) = (self.now, 30_000 + 20 * self.hosts[0].settings.node_timeout);
        while let Err(fault) = check(self) {
            assert!(self.now - began < patience, "after {patience} ms, {fault}");
            self.run(TICK);
        }
        self.now - began
    }

    fn tick(&mut self, host: usize) {
        self.schedule(TICK, Event::Tick { host });
        if self.hosts[host].node.is_none() {
            return;
        }
        let primary =
            self.hosts[host].following.as_ref().and_then(|primary| self.host_at(&primary.ip));
        let source =
            primary.filter(|primary| self.reaches(host, *primary) && self.reaches(*primary, host));
        let source =
            source.map(|primary| &self.hosts[primary]).filter(|primary| primary.node.is_some());
        let offset = source.map(|primary| primary.local.repl_offset);
        self.hosts[host].work(offset, self.now);
        self.command(host, Cluster::tick);
    }

    fn host_at(&self, ip: &str) -> Option<usize> {
        let ip: IpAddr = ip.parse().ok()?;
        self.hosts.iter().position(|host| host.address == ip)
    }

    fn schedule(&mut self, delay: Millis, event: Event) {
        self.scheduled += 1;
        self.events.push(Reverse((self.now + delay, self.scheduled, event)));
    }
}
