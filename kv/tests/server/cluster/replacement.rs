//! Moving a live cluster from Valkey to us by the manual's recipe, while Valkey's clients write.

use std::env;
use std::path::Path;
use std::process::Command;

use rdma_kv_benches::Process;

use super::fleet::{Fleet, manage};
use super::node::{Make, Node};
use crate::process::eventually;

/// A client library with its default settings, whose script sets `NAME:1`, `NAME:2` and so on. It
/// keeps the latest number in `NAME`, and ends at the first error, or once the key `stop` exists.
struct Library {
    name: &'static str,
    process: Process,
}

impl Library {
    fn start(name: &'static str, interpreter: &str, script: &str, seed: &Node) -> Self {
        let folder = env::var_os("RDMA_KV_LIBRARIES").expect("RDMA_KV_LIBRARIES must be set");
        let (folder, mut command) = (Path::new(&folder), Command::new(interpreter));
        command.env("PYTHONPATH", folder.join("python"));
        command.env("NODE_PATH", folder.join("node_modules"));
        command
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/server/cluster").join(script));
        command.args([&seed.port().to_string(), name]);
        Self { name, process: Process::spawn(&mut command, b"").unwrap() }
    }

    /// Waits until it has written enough more keys to have been to every primary.
    fn await_writes(&self, fleet: &Fleet) {
        const KEYS: usize = 40;
        let mut router = fleet.router();
        let mut latest = || {
            let reply = router.call(&format!("GET {}", self.name));
            reply.split_once(' ').map_or(0, |(_, number)| number.parse().unwrap())
        };
        let goal = latest() + KEYS;
        eventually(&format!("{} gets on", self.name), || {
            let status = self.process.status().unwrap();
            assert!(status.is_none(), "{}", self.process.report("has ended"));
            latest() >= goal
        });
    }

    /// Checks every key that it was told it had set, and returns how many there are.
    fn finish(self, fleet: &Fleet) -> usize {
        let printed = String::from_utf8(self.process.output().unwrap()).unwrap();
        let (count, mut router) = (printed.trim().parse().unwrap(), fleet.router());
        for number in (1..=count).map(|number: usize| number.to_string()) {
            let reply = router.call(&format!("GET {}:{number}", self.name));
            assert_eq!(reply, format!("${} {number}", number.len()), "{}:{number}", self.name);
        }
        count + 1
    }
}

/// Puts a new node of `make` in the place of the fleet's first. The new one comes last.
fn replace_first(fleet: &mut Fleet, make: Make) {
    let (new, old) = (Node::start(make, ""), fleet[0].myself());
    let primary = old.primary.as_ref().unwrap_or(&old.id);
    manage(&format!(
        "add-node {} {} --cluster-replica --cluster-primary-id {primary}",
        new.address(),
        fleet[0].address()
    ));
    new.await_sync(fleet.by_id(primary));
    fleet.nodes.push(new);
    fleet.settle();

    let new = fleet.nodes.last().unwrap();
    if old.primary.is_none() {
        new.ok("CLUSTER FAILOVER");
        new.await_promotion();
        fleet.settle();
    }
    manage(&format!("del-node {} {}", new.address(), old.id));
    let mut old = fleet.nodes.remove(0);
    assert_eq!(old.client().try_call("SHUTDOWN NOSAVE"), None);
    assert!(old.server.wait().success());
    fleet.settle();
}

#[test]
#[ignore = "needs Valkey, valkey-py and ioredis"]
fn host_every_node_of_a_live_cluster_is_replaced_and_one_is_moved_back() {
    let mut fleet = Fleet::form(&[Make::Valkey; 3], &[Make::Valkey; 3], "");
    let libraries = [
        Library::start("valkey-py", "python3", "writer.py", &fleet[0]),
        Library::start("ioredis", "node", "writer.js", &fleet[0]),
    ];
    let await_writes = |fleet: &Fleet| libraries.iter().for_each(|it| it.await_writes(fleet));
    for _ in 0..fleet.nodes.len() {
        await_writes(&fleet);
        replace_first(&mut fleet, Make::Ours);
    }
    assert!(fleet.nodes.iter().all(|node| node.make == Make::Ours));
    await_writes(&fleet);

    assert_eq!(fleet[0].myself().primary, None, "the node that goes back is a primary");
    replace_first(&mut fleet, Make::Valkey);
    await_writes(&fleet);

    assert_eq!(fleet.router().call("SET stop now"), "+OK");
    let written: usize = libraries.map(|library| library.finish(&fleet)).iter().sum();
    assert_eq!(fleet.keys(), written + 1);
    manage(&format!("check {}", fleet[0].address()));
}
