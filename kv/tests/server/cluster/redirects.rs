//! What a node answers for a slot that is its own, another's, or on its way. Valkey is held to the
//! same replies.

use super::fleet::Fleet;
use super::node::{Make, Node};
use crate::client::Client;
use crate::process::eventually;

/// `b` is in slot 3300 and `c` in 7365, which are the first primary's. `a` is in 15495.
const FLAGS: &str = "--cluster-databases 2";
const CROSS: &str = "-CROSSSLOT Keys in request don't hash to the same slot";
const AGAIN: &str = "-TRYAGAIN Multiple keys request during rehashing of slot";

/// Sends the requests in one write. A reply has to start as the text after `=>` does, in which `@0`
/// stands for the address of node 0, and `#0` for its ID.
#[track_caller]
fn converse(fleet: &Fleet, client: &mut Client, script: &str) {
    let mut script = script.replace("=> CROSS", &format!("=> {CROSS}"));
    script = script.replace("=> AGAIN", &format!("=> {AGAIN}"));
    for (n, node) in fleet.nodes.iter().enumerate() {
        script = script.replace(&format!(" @{n}"), &format!(" {}", node.address()));
        script = script.replace(&format!("#{n}"), &node.id);
    }
    let lines = Vec::from_iter(script.lines().filter_map(|line| line.trim().split_once(" => ")));
    let replies = client.pipeline(lines.iter().map(|line| line.0));
    let wrong = lines.iter().zip(&replies).filter(|((_, start), reply)| !reply.starts_with(start));
    assert_eq!(Vec::from_iter(wrong), [], "on {:?}", fleet[0].make);
}

fn block(node: &Node, line: &str) -> Client {
    let (mut client, mut watcher) = (node.client(), node.client());
    let before = watcher.number("blocked_clients");
    client.write(format!("{line}\r\n"));
    eventually("it is blocked", || watcher.number("blocked_clients") > before);
    client
}

fn settled_slots(fleet: &Fleet) {
    converse(
        fleet,
        &mut fleet[0].client(),
        r##"
        SET b 1 => +OK
        SET a 1 => -MOVED 15495 @1
        SET c 2 => +OK
        GET b => $1 1
        GET c => $1 2
        GET a => -MOVED 15495 @1
        GET b => $1 1
        MGET b c => CROSS
        MGET b {b}x => *2 $1 1 $-1
        ZUNION 2 b a => CROSS
        XREAD STREAMS a 0 => -MOVED 15495 @1
        GEORADIUS b 0 0 1 m STORE c => CROSS
        SORT {b}l STORE c => CROSS
        SORT {b}l BY w* => -ERR BY option of SORT denied in Cluster mode
        SORT {b}l GET {c}* => -ERR GET option of SORT denied in Cluster mode
        SORT {b}l BY {b}w* GET # GET {b}* => *0
        WATCH a => -MOVED 15495 @1
        SPUBLISH a m => -MOVED 15495 @1
        SSUBSCRIBE b c => CROSS
        PUBLISH a m => :0
        SELECT 2 => -ERR DB index is out of range
        SWAPDB 0 1 => -ERR SWAPDB is not allowed in cluster mode
        REPLICAOF NO ONE => -ERR REPLICAOF not allowed in cluster mode.
        FAILOVER => -ERR FAILOVER not allowed in cluster mode.
        MULTI => +OK
        INCR b => +QUEUED
        INCR c => +QUEUED
        EXEC => CROSS
        MULTI => +OK
        INCR b => +QUEUED
        INCR a => -MOVED 15495 @1
        EXEC => -EXECABORT
        EVAL "return 1" 1 a => -MOVED 15495 @1
        EVAL "return 1" 2 b c => CROSS
        EVAL "return redis.call('get','c')" 1 b => $1 2
        EVAL "return redis.call('get','a')" 0 => -ERR Attempted to access a non local key in a cluster node
        EVAL "#!lua\nreturn redis.call('get','c')" 1 b => -ERR Script attempted to access keys that do not hash to the same slot
        EVAL "#!lua flags=allow-cross-slot-keys\nreturn redis.call('get','c')" 1 b => $1 2
        EVAL "#!lua flags=no-cluster\nreturn 1" 0 => -ERR Can not run script on cluster
        CLUSTER KEYSLOT {a}b => :15495
        CLUSTER COUNTKEYSINSLOT 16384 => -ERR Invalid slot
        CLUSTER GETKEYSINSLOT 3300 -1 => -ERR Invalid slot or number of keys
        CLUSTER GETKEYSINSLOT 3300 9 => *1 $1 b
        CLUSTER ADDSLOTS 1 => -ERR Slot 1 is already busy
        CLUSTER DELSLOTS 1 1 => -ERR Slot 1 specified multiple times
        CLUSTER ADDSLOTSRANGE 2 1 => -ERR start slot number 2 is greater than end slot number 1
        CLUSTER ADDSLOTSRANGE 1 2 3 => -ERR wrong number of arguments
        CLUSTER MEET nowhere 1 => -ERR Invalid node address specified: nowhere:1
        CLUSTER MEET 127.0.0.1 65535 => -ERR Cluster bus port number is out of range
        CLUSTER FORGET x => -ERR Unknown node x
        CLUSTER FORGET #0 => -ERR I tried hard but I can't forget myself...
        CLUSTER REPLICATE #1 => -ERR To set a master the node must be empty
        CLUSTER RESET => -ERR CLUSTER RESET can't be called with master nodes containing keys
        CLUSTER FAILOVER => -ERR You should send CLUSTER FAILOVER to a replica
        CLUSTER SETSLOT 3300 NODE #1 => -ERR Can't assign hashslot 3300 to a different node
        CLUSTER SETSLOT 3300 MIGRATING #2 => -ERR Target node is not a master
        CLUSTER SETSLOT 3300 STABLE TIMEOUT => -ERR Missing timeout value
        CLUSTER SLOT-STATS SLOTSRANGE 3300 3300 => *1 *2 :3300 *2 $9 key-count :1
        CLUSTER SLOT-STATS ORDERBY key-count LIMIT 2 => *2 *2 :3300 *2 $9 key-count :1 *2 :7365
        WAIT 1 0 => :1
        "##,
    );
    converse(
        fleet,
        &mut fleet[2].client(),
        "
        GET b => -MOVED 3300 @0
        SPUBLISH b m => :0
        READONLY => +OK
        GET b => $1 1
        GET a => -MOVED 15495 @1
        SET b 2 => -MOVED 3300 @0
        CLUSTER SETSLOT 3300 STABLE => -ERR Please use SETSLOT only with masters.
        READWRITE => +OK
        GET b => -MOVED 3300 @0
        ",
    );
}

fn a_moving_slot(fleet: &Fleet) {
    let (mut from, mut to) = (fleet[0].client(), fleet[1].client());
    let mut blocked = block(&fleet[0], "BLPOP {b}list 0");
    let (mut subscriber, mut late) = (fleet[0].client(), fleet[0].client());
    assert_eq!(subscriber.call("SSUBSCRIBE b"), "*3 $10 ssubscribe $1 b :1");
    assert_eq!(late.pipeline(["MULTI", "INCR b"]), ["+OK", "+QUEUED"]);

    converse(fleet, &mut to, "CLUSTER SETSLOT 3300 IMPORTING #0 => +OK");
    let migrate = format!("MIGRATE 127.0.0.1 {}", fleet[1].port());
    converse(
        fleet,
        &mut from,
        &format!(
            r#"
            SET {{b}}x 5 => +OK
            CLUSTER SETSLOT 3300 MIGRATING #1 => +OK
            GET b => $1 1
            GET {{b}}new => -ASK 3300 @1
            {migrate} {{b}}x 0 5000 => +OK
            {migrate} {{b}}x 0 5000 => +NOKEY
            INCR b => :2
            INCR {{b}}x => -ASK 3300 @1
            BLPOP {{b}}list 0 => -ASK 3300 @1
            MGET b {{b}}x => AGAIN
            WATCH {{b}}x => -ASK 3300 @1
            SORT {{b}}x => -ASK 3300 @1
            MOVE b 1 => AGAIN
            SPUBLISH {{b}}x m => :0
            EVAL "return 1" 1 {{b}}x => -ASK 3300 @1
            EVAL "return 1" 1 b => :1
            EVAL "return redis.call('incr','{{b}}x')" 1 b => -ERR Attempted to access a non local key
            MULTI => +OK
            INCR {{b}}x => +QUEUED
            EXEC => -ASK 3300 @1
            MULTI => +OK
            INCR b => +QUEUED
            SELECT 1 => +QUEUED
            INCR b => +QUEUED
            EXEC => AGAIN
            "#
        ),
    );
    converse(fleet, &mut fleet[2].client(), "READONLY => +OK\n GET {b}new => -ASK 3300 @1");
    converse(
        fleet,
        &mut to,
        "
        GET {b}x => -MOVED 3300 @0
        ASKING => +OK
        GET {b}x => $1 5
        GET {b}x => -MOVED 3300 @0
        ASKING => +OK
        MGET {b}x b => AGAIN
        ASKING => +OK
        MULTI => +OK
        INCR {b}x => +QUEUED
        INCR {b}x => +QUEUED
        EXEC => *2 :6 :7
        GET {b}x => -MOVED 3300 @0
        ",
    );
    assert_eq!(from.call(&format!("{migrate} b 0 5000")), "+OK");
    converse(fleet, &mut to, "CLUSTER SETSLOT 3300 NODE #1 => +OK\n MGET b {b}x => *2 $1 2 $1 7");
    converse(fleet, &mut from, "CLUSTER SETSLOT 3300 NODE #1 => +OK\n GET b => -MOVED 3300 @1");
    converse(fleet, &mut late, "EXEC => -MOVED 3300 @1\n EXEC => -ERR EXEC without MULTI");
    assert_eq!(blocked.reply(), format!("-MOVED 3300 {}", fleet[1].address()));
    assert_eq!(subscriber.reply(), "*3 $12 sunsubscribe $1 b :0");
}

fn a_cluster_that_is_down(fleet: &Fleet) {
    let (mut client, mut blocked) = (fleet[0].client(), block(&fleet[0], "BLPOP {c}list 0"));
    assert_eq!(client.call("CLUSTER DELSLOTS 0"), "+OK");
    assert_eq!(blocked.reply(), "-CLUSTERDOWN The cluster is down");
    converse(
        fleet,
        &mut client,
        r#"
        GET c => -CLUSTERDOWN The cluster is down
        GET "" => -CLUSTERDOWN Hash slot not served
        SPUBLISH c m => :0
        CONFIG SET cluster-allow-reads-when-down yes cluster-allow-pubsubshard-when-down no => +OK
        GET c => $1 2
        SET c 3 => -CLUSTERDOWN The cluster is down and only accepts read commands
        SPUBLISH c m => -CLUSTERDOWN The cluster is down
        CONFIG SET cluster-preferred-endpoint-type hostname => +OK
        GET a => -MOVED 15495 ?:
        CONFIG SET cluster-preferred-endpoint-type unknown-endpoint => +OK
        GET a => -MOVED 15495 :
        "#,
    );
}

fn check(make: Make) {
    let fleet = Fleet::form(&[make; 2], &[make], FLAGS);
    settled_slots(&fleet);
    a_moving_slot(&fleet);
    a_cluster_that_is_down(&fleet);
}

#[test]
fn each_command_runs_or_is_sent_on_by_its_slot() {
    check(Make::Ours);
}

#[test]
#[ignore = "needs Valkey"]
fn host_valkey_gives_those_replies_too() {
    check(Make::Valkey);
}

#[test]
#[ignore = "needs Valkey"]
fn host_both_makes_describe_one_cluster_alike() {
    let flags = "--cluster-announce-hostname kv.example --availability-zone north";
    let fleet = Fleet::form(&[Make::Ours, Make::Valkey], &[], flags);
    let words = |node: &Node, line: &str| {
        let mut words = Vec::from_iter(node.call(line).split(' ').map(String::from));
        // Shards come in any order.
        words.sort();
        words
    };
    eventually("they agree", || fleet[0].call("CLUSTER SLOTS") == fleet[1].call("CLUSTER SLOTS"));
    assert_eq!(words(&fleet[0], "CLUSTER SHARDS"), words(&fleet[1], "CLUSTER SHARDS"));
}
