//! The nodes of one cluster, and `valkey-cli --cluster`.

use std::ops::{Index, IndexMut};
use std::process::Command;
use std::thread;
use std::time::Duration;

use rdma_kv_benches::Process;
use rdma_kv_protocol::internal::SLOTS;

use super::node::{Make, Member, Node};
use super::router::Router;
use crate::process::{eventually, valkey_program};

/// Asking every node takes the CPU that they need to agree.
const POLL: Duration = Duration::from_millis(25);

pub(super) struct Fleet {
    /// A test takes out a node that it has killed or removed.
    pub(super) nodes: Vec<Node>,
}

impl Fleet {
    /// Nodes that have yet to meet.
    pub(super) fn apart(makes: &[Make], flags: &str) -> Self {
        Self { nodes: makes.iter().map(|&make| Node::start(make, flags)).collect() }
    }

    /// A working cluster. The primaries come first, and share the slots evenly and in order. Replica
    /// `n` follows primary `n`, or starts again at the first.
    pub(super) fn form(primaries: &[Make], replicas: &[Make], flags: &str) -> Self {
        let (fleet, count) = (Self::apart(&[primaries, replicas].concat(), flags), primaries.len());
        for (n, node) in fleet.nodes.iter().enumerate() {
            node.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", n + 1));
            if n < count {
                let (first, end) = (n * SLOTS / count, (n + 1) * SLOTS / count);
                node.ok(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
            }
        }
        fleet.nodes[1..].iter().for_each(|node| node.meet(&fleet[0]));
        for (replica, primary) in
            fleet.nodes[count..].iter().zip(fleet.nodes[..count].iter().cycle())
        {
            let knows = || replica.view().iter().any(|member| member.id == primary.id);
            eventually("a replica knows its primary", knows);
            replica.ok(&format!("CLUSTER REPLICATE {}", primary.id));
        }
        fleet.settle();
        fleet
    }

    /// Waits until every node sees just these nodes, all alike and well, and every replica has synced.
    #[track_caller]
    pub(super) fn settle(&self) -> Vec<Member> {
        let is_well = |member: &Member| member.is_connected && member.flags.len() == 1;
        let view = self.agree(|view| view.len() == self.nodes.len() && view.iter().all(is_well));
        for member in &view {
            if let Some(primary) = &member.primary {
                self.by_id(&member.id).await_sync(self.by_id(primary));
            }
        }
        view
    }

    /// Waits until the cluster is up on every node, and all have the same view, which `is_wanted`.
    #[track_caller]
    pub(super) fn agree(&self, is_wanted: impl Fn(&[Member]) -> bool) -> Vec<Member> {
        let mut last = LastViews(Vec::new());
        eventually("the nodes agree", || {
            thread::sleep(POLL);
            last.0 = self.nodes.iter().map(|node| (node.port(), node.view())).collect();
            last.0.iter().all(|(_, view)| *view == last.0[0].1)
                && is_wanted(&last.0[0].1)
                && self.nodes.iter().all(|node| node.cluster_info("cluster_state") == "ok")
        });
        last.0.swap_remove(0).1
    }

    pub(super) fn by_id(&self, id: &str) -> &Node {
        self.nodes.iter().find(|node| node.id == id).expect("it is in the fleet")
    }

    pub(super) fn router(&self) -> Router {
        Router::new(self.nodes.iter().map(Node::port).collect())
    }

    /// The keys of database 0, on all primaries together.
    pub(super) fn keys(&self) -> usize {
        let primaries = self.nodes.iter().filter(|node| node.myself().primary.is_none());
        primaries.map(|node| node.call("DBSIZE")[1..].parse::<usize>().unwrap()).sum()
    }
}

impl Index<usize> for Fleet {
    type Output = Node;

    fn index(&self, n: usize) -> &Node {
        &self.nodes[n]
    }
}

impl IndexMut<usize> for Fleet {
    fn index_mut(&mut self, n: usize) -> &mut Node {
        &mut self.nodes[n]
    }
}

/// Shown if the nodes never agree.
struct LastViews(Vec<(u16, Vec<Member>)>);

impl Drop for LastViews {
    fn drop(&mut self) {
        for (port, view) in self.0.iter().filter(|_| thread::panicking()) {
            eprintln!("the node on port {port} saw:");
            view.iter().for_each(|member| eprintln!("    {member:?}"));
        }
    }
}

/// Runs `valkey-cli --cluster`, which has to succeed. Returns what it printed.
#[track_caller]
pub(super) fn manage(args: &str) -> String {
    let mut command = Command::new(valkey_program("valkey-cli"));
    command.arg("--cluster").args(args.split_whitespace()).arg("--cluster-yes");
    let printed = Process::spawn(&mut command, b"").unwrap().output().unwrap();
    let printed = String::from_utf8(printed).unwrap();
    assert!(!printed.contains("[ERR]"), "{args}: {printed}");
    printed
}
