//! Slots and roles that change hands while clients write.

use rustix::process::Signal;

use super::fleet::Fleet;
use super::node::{Make, Node};
use crate::data::Crowd;
use crate::process::{assert_has, eventually};

/// Adds one to a counter after about a second.
const SLOW_INCR: &str = "EVAL \"local function now() local t = redis.call('time') \
                         return t[1] + t[2] / 1e6 end local stop = now() + 1 \
                         while now() < stop do end return redis.call('incr', KEYS[1])\" 1";

fn open_slots(node: &Node) -> Vec<String> {
    let nodes = node.call("CLUSTER NODES");
    let own = nodes.lines().find(|line| line.contains("myself")).unwrap();
    own.split(' ').filter(|word| word.starts_with('[')).map(String::from).collect()
}

#[test]
fn no_write_is_acknowledged_once_its_slot_has_gone() {
    let fleet = Fleet::form(&[Make::Ours], &[], "--cluster-require-full-coverage no");
    let mut operator = fleet[0].client();
    let crowd = Crowd::start(&fleet[0].server, 8, |client, n| {
        let replies = client.pipeline((0..16).map(|m| format!("SET {{b}}{n}:{m} 1")));
        Some(replies.iter().filter(|reply| *reply == "+OK").count())
    });
    for _ in 0..20 {
        let before = operator.call("DBSIZE");
        eventually("they write", || operator.call("DBSIZE") != before);
        let replies = operator.pipeline(["CLUSTER DELSLOTS 3300", "DBSIZE"]);
        assert_eq!([operator.call("PING"), operator.call("DBSIZE")], ["+PONG", &replies[1]]);
        assert_eq!(operator.call("CLUSTER ADDSLOTS 3300"), "+OK");
    }
    let written: usize = crowd.stop().into_iter().sum();
    assert_eq!(operator.call("CLUSTER COUNTKEYSINSLOT 3300"), format!(":{written}"));
}

#[test]
fn a_failover_loses_nothing_beside_a_crowd_a_script_a_save_and_a_pause() {
    let flags = "--maxmemory 1gb --appendonly yes --cluster-manual-failover-timeout 30000";
    let fleet = Fleet::form(&[Make::Ours], &[Make::Ours], flags);
    let (old, new) = (&fleet[0], &fleet[1]);
    let moved = format!("-MOVED 3300 {}", new.address());
    let expected = moved.clone();
    let crowd = Crowd::start(&old.server, 50, move |client, _| {
        let reply = client.pipeline(["INCR b", "WAIT 0 0"]).swap_remove(0);
        assert!(reply.starts_with(':') || reply == expected, "{reply}");
        reply.starts_with(':').then_some(())
    });
    let [mut slow, mut blocked] = [(); 2].map(|()| old.client());
    blocked.write("BLPOP {b}list 0\r\n");
    eventually("they write", || old.call("GET b") != "$-1");
    old.call("BGSAVE");
    old.ok("CLIENT PAUSE 100 WRITE");
    slow.write(format!("{SLOW_INCR} c\r\n"));
    new.ok("CLUSTER FAILOVER");

    let (written, by_script) = (crowd.stop().len(), slow.reply());
    new.await_promotion();
    assert_eq!(blocked.reply(), moved);
    assert_eq!(fleet.router().call("INCRBY b 0"), format!(":{written}"));
    let counted = if by_script.starts_with("-MOVED") { ":0" } else { &by_script };
    assert_eq!(new.call("INCRBY c 0"), counted);
    fleet.settle();
    assert_eq!(new.client().number("sync_full"), 0, "the old primary resumes");
}

#[test]
fn the_keys_of_a_slot_that_is_taken_away_go_here_and_on_the_replica() {
    let fleet = Fleet::form(&[Make::Ours; 2], &[Make::Ours], "");
    let (loser, taker) = (&fleet[0], &fleet[1]);
    loser.client().pipeline((0..2000).map(|n| format!("SET {{b}}{n} 1")).chain(["SET c 1".into()]));
    // No key may go during a pause, so the slot comes back before its keys have gone.
    loser.ok("CLIENT PAUSE 60000 WRITE");
    taker.ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", loser.id));
    taker.ok(&format!("CLUSTER SETSLOT 3300 NODE {}", taker.id));
    eventually("it has lost the slot", || loser.call("GET {b}1").starts_with("-MOVED"));
    let seizure = ["CLUSTER DELSLOTS 3300", "CLUSTER ADDSLOTS 3300", "CLUSTER BUMPEPOCH"];
    let replies = loser.client().pipeline([&["MULTI"], &seizure[..], &["EXEC"]].concat());
    assert_has(&replies[4], "*3 +OK +OK +BUMPED");
    eventually("it has it again", || loser.call("GET {b}1").starts_with("-TRYAGAIN"));

    loser.ok("CLIENT UNPAUSE");
    eventually("it serves the slot", || loser.call("GET {b}1") == "$-1");
    assert_eq!(loser.client().pipeline(["DBSIZE", "WAIT 1 0"]), [":1", ":1"]);
    assert_eq!(fleet[2].call("DBSIZE"), ":1");
}

#[test]
fn a_slot_starts_to_move_only_once_the_replicas_know() {
    let fleet = Fleet::form(&[Make::Ours; 2], &[Make::Ours], "");
    let step = format!("CLUSTER SETSLOT 3300 MIGRATING {}", fleet[1].id);
    fleet[2].server.signal(Signal::STOP);
    assert_has(&fleet[0].call(&format!("{step} TIMEOUT 50")), "-NOREPLICAS");
    assert_eq!(open_slots(&fleet[0]), [""; 0]);

    let mut operator = fleet[0].client();
    operator.write(format!("{step} TIMEOUT 0\r\n"));
    // Other clients are not kept waiting.
    fleet[0].ok("SET b 1");
    fleet[2].server.signal(Signal::CONT);
    assert_eq!(operator.reply(), "+OK");
    let open = [format!("[3300->-{}]", fleet[1].id)];
    assert_eq!([open_slots(&fleet[0]), open_slots(&fleet[2])], [open.clone(), open]);
}

fn a_new_replica_learns_of_moving_slots_and_takes_over_at_shutdown(primary: Make, replica: Make) {
    let mut fleet = Fleet::form(&[primary, replica, replica], &[], "");
    for slot in 0..40 {
        fleet[0].ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", fleet[1].id));
    }
    let heir = Node::start(replica, "");
    heir.meet(&fleet[0]);
    fleet.nodes.push(heir);
    fleet.settle();
    fleet[3].ok(&format!("CLUSTER REPLICATE {}", fleet[0].id));
    fleet.agree(|view| view.iter().any(|member| member.primary.is_some()));
    fleet[3].await_sync(&fleet[0]);
    assert_eq!(open_slots(&fleet[3]).len(), 40);

    assert_eq!(fleet[0].client().pipeline(["SET b 1", "WAIT 1 0"]), ["+OK", ":1"]);
    assert_has(&fleet[0].call("SHUTDOWN SAFE"), "-ERR Errors trying to SHUTDOWN");
    fleet.nodes.iter().for_each(|node| node.ok("CONFIG SET cluster-node-timeout 600000"));
    assert_eq!(fleet[0].client().try_call("SHUTDOWN NOSAVE FAILOVER"), None);
    fleet[3].await_promotion();
    assert_eq!(fleet[3].call("GET b"), "$1 1");
    assert_eq!(open_slots(&fleet[3]).len(), 40);
}

#[test]
#[ignore = "needs Valkey"]
fn host_our_replica_succeeds_valkey() {
    a_new_replica_learns_of_moving_slots_and_takes_over_at_shutdown(Make::Valkey, Make::Ours);
}

#[test]
#[ignore = "needs Valkey"]
fn host_valkeys_replica_succeeds_us() {
    a_new_replica_learns_of_moving_slots_and_takes_over_at_shutdown(Make::Ours, Make::Valkey);
}

#[test]
fn a_replica_that_leaves_its_shard_keeps_no_key_even_on_its_disk() {
    let mut fleet = Fleet::form(&[Make::Ours], &[Make::Ours], "--appendonly yes");
    assert_eq!(fleet[0].client().pipeline(["SET b 1", "WAITAOF 0 1 0"])[0], "+OK");
    let replies =
        fleet[1].client().pipeline(["DBSIZE", "CLUSTER RESET", "DBSIZE", "WAITAOF 1 0 0"]);
    assert_eq!(replies, [":1", "+OK", ":0", "*2 :1 :0"]);
    fleet[1].restart_as(Make::Ours);
    assert_eq!(fleet[1].call("DBSIZE"), ":0");
}
