//! Our nodes and Valkey's in one cluster.

use std::fs;

use rustix::process::Signal;

use super::fleet::{Fleet, manage};
use super::node::Make::{Ours, Valkey};
use super::node::{Member, Node};
use super::router::tag_for;
use super::writers::Writers;
use crate::process::{assert_has, eventually};

/// One in each third of the slots, and so one for each of three primaries.
const SPREAD: [u16; 3] = [100, 8000, 16_000];

fn check(fleet: &Fleet) {
    for make in [Ours, Valkey] {
        let node = fleet.nodes.iter().find(|node| node.make == make).unwrap();
        let printed = manage(&format!("check {} --cluster-search-multiple-owners", node.address()));
        assert_has(&printed, "All nodes agree about slots configuration");
        assert_has(&printed, "All 16384 slots covered");
        assert!(!printed.contains("[WARNING]"), "{printed}");
    }
}

/// Moves the lowest slots of `from`.
fn reshard(fleet: &Fleet, from: &Node, to: &Node, count: usize) {
    let slots = Vec::from_iter(from.myself().each_slot().take(count));
    manage(&format!(
        "reshard {} --cluster-from {} --cluster-to {} --cluster-slots {count}",
        from.address(),
        from.id,
        to.id
    ));
    fleet.settle();
    let owned = Vec::from_iter(to.myself().each_slot());
    assert!(slots.iter().all(|slot| owned.contains(slot)), "{slots:?} have not all moved");
}

#[test]
#[ignore = "needs Valkey"]
fn host_valkey_cli_manages_a_cluster_of_both_makes_under_load() {
    const MOVED: usize = 8;
    // A primary that is left with no slots stays a primary, until it is removed.
    let flags = "--cluster-allow-replica-migration no";
    let mut fleet = Fleet::apart(&[Ours, Valkey, Ours, Valkey, Ours, Valkey], flags);
    let addresses = Vec::from_iter(fleet.nodes.iter().map(Node::address)).join(" ");
    manage(&format!("create {addresses} --cluster-replicas 1"));
    fleet.agree(|view| view.iter().filter(|member| member.primary.is_some()).count() == 3);
    fleet.settle();
    check(&fleet);

    // The tool always takes a node's lowest slots, so those are where the writes go.
    let lowest = |node: &Node| Vec::from_iter(node.myself().each_slot().take(MOVED));
    let writers = Writers::start(&fleet, fleet.nodes[..3].iter().flat_map(lowest));
    writers.await_writes(500);
    reshard(&fleet, &fleet[0], &fleet[1], MOVED);
    reshard(&fleet, &fleet[1], &fleet[0], 2 * MOVED);

    for (make, known) in [(Ours, 1), (Valkey, 0)] {
        let node = Node::start(make, flags);
        manage(&format!("add-node {} {}", node.address(), fleet[known].address()));
        fleet.nodes.push(node);
        fleet.settle();
    }
    let rebalance = |weight: &str| {
        manage(&format!(
            "rebalance {} --cluster-use-empty-primaries --cluster-threshold 0.01 \
             --cluster-weight {}={weight} {}={weight}",
            fleet[0].address(),
            fleet[6].id,
            fleet[7].id
        ));
        fleet.settle();
        [6, 7].map(|n| fleet[n].myself().each_slot().count())
    };
    // An equal share would be thousands of slots, and take minutes.
    let shares = rebalance("0.002");
    assert!(shares.iter().all(|share| (8..14).contains(share)), "{shares:?}");
    assert!([6, 7].iter().any(|&n| fleet[n].call("DBSIZE") != ":0"));
    assert_eq!(rebalance("0"), [0, 0]);

    // The writers' connections have to last, so the nodes that leave do too.
    let record = writers.finish(&fleet);
    assert!(record.asked > 0, "no write met a slot that was on the move");
    for known in [0, 1] {
        let node = fleet.nodes.pop().unwrap();
        manage(&format!("del-node {} {}", fleet[known].address(), node.id));
        fleet.settle();
        assert_eq!(node.view().len(), 1);
    }
    check(&fleet);
    record.check(&fleet);
}

#[test]
#[ignore = "needs Valkey"]
fn host_a_manual_failover_to_the_other_make_loses_no_write() {
    let fleet = Fleet::form(&[Ours, Valkey, Ours], &[Valkey, Ours, Valkey], "");
    let writers = Writers::start(&fleet, SPREAD);
    // Each make hands over to the other, and then takes its slots back.
    for (heir, primary) in [(3, 0), (4, 1), (0, 3), (1, 4)] {
        let slots = fleet[primary].myself().slots;
        fleet[heir].ok("CLUSTER FAILOVER");
        fleet[heir].await_promotion();
        fleet[primary].await_sync(&fleet[heir]);
        fleet.settle();
        assert_eq!(fleet[heir].myself().slots, slots);
        writers.await_writes(50);
    }
    writers.finish(&fleet);
}

#[test]
#[ignore = "needs Valkey"]
fn host_killing_a_primary_promotes_its_replica_of_the_other_make() {
    let mut fleet = Fleet::form(&[Ours, Valkey, Ours], &[Valkey, Ours, Valkey], "");
    let record = Writers::start(&fleet, SPREAD).finish(&fleet);
    for (primary, heir) in [(0, 3), (1, 4)] {
        let offset = fleet[primary].client().number("master_repl_offset");
        let mut client = fleet[heir].client();
        eventually("the replica has it all", || client.number("master_repl_offset") >= offset);
        let slots = fleet[primary].myself().slots;
        let set_timeout = |fleet: &Fleet, millis| {
            let setting = format!("CONFIG SET cluster-node-timeout {millis}");
            fleet.nodes.iter().for_each(|node| node.ok(&setting));
        };

        set_timeout(&fleet, 1500);
        let mut victim = fleet.nodes.remove(primary);
        victim.server.kill();
        // It has moved up by one.
        fleet[heir - 1].await_promotion();
        set_timeout(&fleet, 5000);
        let has_failed = |it: &Member| it.id == victim.id && it.flags.contains(&"fail".into());
        fleet.agree(|view| view.iter().any(|it| has_failed(it) && it.slots.is_empty()));
        assert_eq!(fleet[heir - 1].myself().slots, slots);
        record.check(&fleet);

        victim.restart_as(victim.make);
        fleet.nodes.insert(primary, victim);
        fleet[primary].await_sync(&fleet[heir]);
        fleet.settle();
    }
    record.check(&fleet);
}

#[test]
#[ignore = "needs Valkey"]
fn host_each_make_starts_on_the_files_of_the_other() {
    let flags = "--cluster-announce-hostname node.example";
    let mut fleet = Fleet::form(&[Ours, Valkey], &[Ours, Valkey], flags);
    let record = Writers::start(&fleet, SPREAD).finish(&fleet);
    fleet[1].ok(&format!("CLUSTER SETSLOT 7 IMPORTING {}", fleet[0].id));
    fleet[0].ok(&format!("CLUSTER SETSLOT 7 MIGRATING {}", fleet[1].id));
    let before = fleet.settle();
    let identity = |node: &Node| {
        let myself = node.call("CLUSTER NODES");
        let open_slots = myself.split_whitespace().filter(|word| word.starts_with('['));
        let ids = ["CLUSTER MYID", "CLUSTER MYSHARDID"].map(|line| node.call(line));
        (ids, node.cluster_info("cluster_current_epoch"), String::from_iter(open_slots))
    };
    let identities = Vec::from_iter(fleet.nodes.iter().map(identity));
    assert_eq!(identities[0].2, format!("[7->-{}]", fleet[1].id));

    // All stop before any starts, so that none can learn from another what its file should tell it.
    for node in &mut fleet.nodes {
        node.ok("CLUSTER SAVECONFIG");
        node.ok("SAVE");
    }
    fleet.nodes.iter_mut().for_each(|node| _ = node.server.stop(Signal::KILL));
    for (node, expected) in fleet.nodes.iter_mut().zip(&identities) {
        let file = fs::read_to_string(node.server.dir.path().join("nodes.conf")).unwrap();
        assert_has(&file, ",node.example,");
        node.restart_as(node.make.other());
        assert_eq!(identity(node), *expected, "{:?} on\n{file}", node.make);
    }
    assert_eq!(fleet.settle(), before);
    record.check(&fleet);
}

#[test]
#[ignore = "needs Valkey"]
fn host_messages_cross_between_the_makes() {
    let fleet = Fleet::form(&[Ours, Valkey], &[Valkey, Ours], "");
    let long = "m".repeat(20_000);
    let bulk = |text: &str| format!("${} {text}", text.len());
    let subscribe = |node: &Node, line: &str| {
        let mut client = node.client();
        assert!(client.call(line).ends_with(":1"), "{line}");
        client
    };

    let mut listeners =
        Vec::from_iter(fleet.nodes.iter().map(|it| subscribe(it, "SUBSCRIBE news")));
    for (node, text) in fleet.nodes.iter().flat_map(|node| [(node, "short"), (node, &*long)]) {
        // The count is of that node's own subscribers.
        assert_eq!(node.call(&format!("PUBLISH news {text}")), ":1");
        for listener in &mut listeners {
            assert_eq!(listener.reply(), format!("*3 $7 message $4 news {}", bulk(text)));
        }
    }

    for (shard, slot) in [([0, 2], 100), ([1, 3], 16_000)] {
        let (channel, stranger) = (tag_for(slot), &fleet[1 - shard[0]]);
        let moved = format!("-MOVED {slot} {}", fleet[shard[0]].address());
        assert_eq!(stranger.call(&format!("SPUBLISH {channel} lost")), moved);
        let mut members = shard.map(|n| subscribe(&fleet[n], &format!("SSUBSCRIBE {channel}")));
        for text in ["short", &long] {
            assert_eq!(fleet[shard[0]].call(&format!("SPUBLISH {channel} {text}")), ":1");
            for member in &mut members {
                let expected = format!("*3 $8 smessage {} {}", bulk(&channel), bulk(text));
                assert_eq!(member.reply(), expected);
            }
        }
    }
    // No message came twice.
    listeners.iter_mut().for_each(|it| assert_eq!(it.call("PING"), "*2 $4 pong $0 "));
}
