//! One node of either make, and what it says of its cluster.

use std::mem;
use std::process::Command;

use tempfile::TempDir;

use crate::client::Client;
use crate::process::{BINARY, Server, eventually, free_port, valkey_program};

/// No busy machine stalls a node for this time-out. A test that waits for a failure sets a shorter one.
const FLAGS: &str = "--cluster-enabled yes --cluster-node-timeout 5000 --cluster-ping-interval 200 \
                     --repl-diskless-sync-delay 0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Make {
    Ours,
    Valkey,
}

impl Make {
    pub(super) fn other(self) -> Self {
        if self == Self::Ours { Self::Valkey } else { Self::Ours }
    }

    fn start(self, dir: TempDir, flags: &str) -> Server {
        let (command, own) = match self {
            Self::Ours => (Command::new(BINARY), ""),
            Self::Valkey => (Command::new(valkey_program("valkey-server")), "--io-threads 1"),
        };
        Server::spawn_in(command, dir, &format!("{own} {flags}")).ready()
    }
}

pub(super) struct Node {
    pub(super) server: Server,
    pub(super) make: Make,
    pub(super) id: String,
    pub(super) bus_port: u16,
    flags: String,
}

impl Node {
    /// A node that knows no other, and has no slots.
    pub(super) fn start(make: Make, flags: &str) -> Self {
        let bus_port = free_port();
        let flags = format!("{FLAGS} --cluster-port {bus_port} {flags}");
        let server = make.start(TempDir::new().unwrap(), &flags);
        let id = text(&mut server.client(), "CLUSTER MYID");
        Self { server, make, id, bus_port, flags }
    }

    /// Kills it unless it has ended, and starts a server of `make` on its files and its ports.
    pub(super) fn restart_as(&mut self, make: Make) {
        self.server.kill();
        let (port, dir) =
            (self.port(), mem::replace(&mut self.server.dir, TempDir::new().unwrap()));
        self.server = make.start(dir, &format!("{} --port {port}", self.flags));
        (self.server.port, self.make) = (port, make);
    }

    pub(super) fn port(&self) -> u16 {
        self.server.port
    }

    pub(super) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }

    pub(super) fn client(&self) -> Client {
        self.server.client()
    }

    /// Sends an inline command on a new connection, and returns its reply.
    pub(super) fn call(&self, line: &str) -> String {
        self.client().call(line)
    }

    #[track_caller]
    pub(super) fn ok(&self, line: &str) {
        assert_eq!(self.call(line), "+OK", "{line}, on {:?} at {}", self.make, self.port());
    }

    pub(super) fn meet(&self, other: &Self) {
        self.ok(&format!("CLUSTER MEET 127.0.0.1 {} {}", other.port(), other.bus_port));
    }

    /// The value of one field of `CLUSTER INFO`.
    pub(super) fn cluster_info(&self, field: &str) -> String {
        let (info, prefix) = (text(&mut self.client(), "CLUSTER INFO"), format!("{field}:"));
        info.lines().find_map(|line| line.strip_prefix(&prefix)).expect(field).into()
    }

    /// What `CLUSTER NODES` says, in the order of the IDs.
    pub(super) fn view(&self) -> Vec<Member> {
        let nodes = text(&mut self.client(), "CLUSTER NODES");
        let mut members = Vec::from_iter(nodes.lines().map(Member::parse));
        members.sort_by(|a, b| a.id.cmp(&b.id));
        members
    }

    /// What it says of itself.
    pub(super) fn myself(&self) -> Member {
        self.view().into_iter().find(|member| member.id == self.id).expect("it has kept its ID")
    }

    /// Waits until it is a replica of `primary`, and has that node's data.
    pub(super) fn await_sync(&self, primary: &Self) {
        let (mut client, port) = (self.client(), format!("master_port:{}\r", primary.port()));
        eventually(&format!("{} has synced with {}", self.port(), primary.port()), || {
            let info = client.call("INFO replication");
            info.contains(&port) && info.contains("master_link_status:up")
        });
    }

    pub(super) fn await_promotion(&self) {
        eventually(&format!("{} is a primary", self.port()), || self.myself().primary.is_none());
    }
}

/// A line of `CLUSTER NODES`, without what depends on who is asked, or when.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Member {
    pub(super) id: String,
    /// As in `127.0.0.1:6379@16379`.
    pub(super) address: String,
    /// All but `myself`.
    pub(super) flags: Vec<String>,
    pub(super) primary: Option<String>,
    /// The configuration epoch, of a primary only.
    pub(super) epoch: Option<u64>,
    pub(super) is_connected: bool,
    /// The first and the last of each run of its slots.
    pub(super) slots: Vec<(u16, u16)>,
}

impl Member {
    fn parse(line: &str) -> Self {
        let words = Vec::from_iter(line.split(' '));
        let [id, address, flags, primary, _, _, epoch, link, ref slots @ ..] = words[..] else {
            panic!("{line:?} describes no node");
        };
        let run = |run: &&str| {
            let (first, last) = run.split_once('-').unwrap_or((run, run));
            (first.parse().unwrap(), last.parse().unwrap())
        };
        Self {
            id: id.into(),
            address: address.split(',').take(1).collect(),
            flags: flags.split(',').filter(|&it| it != "myself").map(String::from).collect(),
            primary: (primary != "-").then(|| primary.into()),
            epoch: (primary == "-").then(|| epoch.parse().unwrap()),
            is_connected: link == "connected",
            slots: slots.iter().filter(|it| !it.starts_with('[')).map(run).collect(),
        }
    }

    pub(super) fn each_slot(&self) -> impl Iterator<Item = u16> {
        self.slots.iter().flat_map(|&(first, last)| first..=last)
    }
}

fn text(client: &mut Client, line: &str) -> String {
    client.write(format!("{line}\r\n"));
    String::from_utf8(client.bulk()).unwrap()
}
