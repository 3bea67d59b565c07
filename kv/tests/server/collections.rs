//! What replies alone do not show of hashes, lists, sets, sorted sets and bitmaps.

use std::collections::HashSet;

use crate::client::Client;
use crate::process::{Server, assert_has};

/// Commands, and the notifications that each causes as `key:event`.
const EVENTS: &[(&str, &str)] = &[
    ("HSET h f 1 g 2", "h:new h:hset"),
    ("HSETNX h f 1", ""),
    ("HINCRBY h f 1", "h:hincrby"),
    ("HINCRBYFLOAT h f 1", "h:hincrbyfloat"),
    ("HDEL h x", ""),
    ("HDEL h f", "h:hdel"),
    ("HGETDEL h FIELDS 1 g", "h:hdel h:del"),
    ("SADD s a b c", "s:new s:sadd"),
    ("SADD s a", ""),
    ("SMOVE s s a", ""),
    ("SMOVE s t a", "s:srem t:new t:sadd"),
    ("SUNIONSTORE u s t", "u:new u:sunionstore"),
    ("SDIFFSTORE u u t", "u:sdiffstore"),
    ("SINTERSTORE u u t", "u:del"),
    ("SPOP s 0", ""),
    ("SPOP s", "s:spop"),
    ("SPOP s 5", "s:spop s:del"),
    ("LPUSHX l a", ""),
    ("RPUSH l a b c d", "l:new l:rpush"),
    ("LINSERT l AFTER a e", "l:linsert"),
    ("LSET l 0 f", "l:lset"),
    ("LREM l 0 x", ""),
    ("LREM l 0 f", "l:lrem"),
    ("LTRIM l 0 -1", "l:ltrim"),
    ("LPOP l 0", ""),
    ("LMPOP 2 none l RIGHT COUNT 3", "l:rpop"),
    ("RPOPLPUSH l l", "l:lpush l:rpop"),
    ("BLMOVE l m LEFT RIGHT 0", "m:new m:rpush l:lpop l:del"),
    ("LTRIM m 1 0", "m:ltrim m:del"),
    ("ZADD z XX 1 a", ""),
    ("ZADD z 1 a 2 b 3 c 4 d 5 e 6 f 7 g", "z:new z:zadd"),
    ("ZADD z 1 a", ""),
    ("ZINCRBY z 0 a", ""),
    ("ZADD z INCR -1 a", "z:zincr"),
    ("ZRANGESTORE y z 0 1", "y:new y:zrangestore"),
    ("ZUNIONSTORE y 2 y t", "y:zunionstore"),
    ("ZINTERSTORE y 2 y z", "y:zinterstore"),
    ("ZDIFFSTORE y 2 y t", "y:zdiffstore"),
    ("ZREMRANGEBYLEX y - +", "y:zremrangebylex y:del"),
    ("SORT z ALPHA STORE y", "y:new y:sortstore"),
    ("SORT none STORE y", "y:del"),
    ("ZREM z x", ""),
    ("ZREM z a", "z:zrem"),
    ("ZREMRANGEBYSCORE z 8 9", ""),
    ("ZREMRANGEBYSCORE z 2 2", "z:zremrangebyscore"),
    ("ZREMRANGEBYRANK z 0 0", "z:zremrangebyrank"),
    ("ZPOPMIN z 0", ""),
    ("BZPOPMIN z 0", "z:zpopmin"),
    ("ZMPOP 2 none z MAX COUNT 9", "z:zpopmax z:del"),
    ("SETBIT b 1 0", "b:new b:setbit"),
    ("SETBIT b 1 0", ""),
    ("BITFIELD b SET u4 0 0 GET u4 100", ""),
    ("BITFIELD b INCRBY u4 0 1", "b:setbit"),
    ("BITOP NOT b b", "b:set"),
    ("BITOP OR b none", "b:del"),
];

fn check_events(server: &Server) {
    let (mut client, mut subscriber) = (server.client(), server.client());
    assert_eq!(client.call("CONFIG SET notify-keyspace-events KAn"), "+OK");
    assert_has(&subscriber.call("PSUBSCRIBE *"), "psubscribe");
    for (command, expected) in EVENTS {
        assert!(!client.call(command).starts_with('-'), "{command}");
        assert_eq!(client.call("PUBLISH end end"), ":1");
        let events = std::iter::from_fn(|| {
            let message = subscriber.reply();
            let words = Vec::from_iter(message.split_once("__:")?.1.split(' '));
            Some(format!("{}:{}", words[0], words[2]))
        });
        assert_eq!(Vec::from_iter(events).join(" "), *expected, "{command}");
    }
}

#[test]
fn writes_notify_subscribers() {
    check_events(&Server::start(""));
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_sends_the_same_notifications() {
    check_events(&Server::valkey());
}

#[test]
fn a_list_of_one_keeps_its_deadline_when_rotated() {
    let server = Server::start("");
    let mut client = server.client();
    let script = ["RPUSH l a", "PEXPIREAT l 55000000000000", "RPOPLPUSH l l", "PEXPIRETIME l"];
    assert_eq!(script.map(|line| client.call(line)), [":1", ":1", "$1 a", ":55000000000000"]);
}

#[test]
fn an_endless_sample_is_refused() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(["SADD s m", "HSET h f v", "ZADD z 1 m"].map(|line| client.call(line)), [":1"; 3]);
    for line in [
        "SRANDMEMBER s -9223372036854775807",
        "HRANDFIELD h -4000000000000 WITHVALUES",
        "ZRANDMEMBER z -4000000000000 WITHSCORES",
    ] {
        assert_has(&client.call(line), "-ERR the reply would take more than");
    }
    assert_eq!(client.call("SRANDMEMBER s -2"), "*2 $1 m $1 m");
}

#[test]
fn pops_and_scans_meet_every_member_of_a_large_set() {
    let server = Server::start("");
    let mut client = server.client();
    let members = |reply: &str| -> Vec<String> {
        reply.split(' ').filter(|word| word.starts_with('m')).map(String::from).collect()
    };
    let all = Vec::from_iter((0..3000).map(|n| format!("m{n}")));
    assert_eq!(client.call(&format!("SADD s {}", all.join(" "))), ":3000");

    // The set shrinks under the scan.
    let (mut popped, mut scanned, mut cursor) = (Vec::new(), HashSet::new(), "0".to_owned());
    for count in [1, 30, 1500].into_iter().chain([10; 3000]) {
        let page = client.call(&format!("SSCAN s {cursor} COUNT 40"));
        scanned.extend(members(&page));
        cursor = page.split(' ').nth(2).unwrap().into();
        if cursor == "0" {
            break;
        }
        let taken = members(&client.call(&format!("SPOP s {count}")));
        assert_eq!(taken.len(), count);
        popped.extend(taken);
    }
    let left = members(&client.call("SPOP s 3000"));
    assert!(!left.is_empty() && left.iter().all(|member| scanned.contains(member)));
    popped.extend(left);
    assert_eq!(popped.len(), all.len());
    assert_eq!(HashSet::<_>::from_iter(popped), HashSet::from_iter(all));
    assert_eq!(client.call("EXISTS s"), ":0");
}

/// For a line that is too long to be sent inline.
fn call_long(client: &mut Client, line: &str) -> String {
    client.send(&Vec::from_iter(line.split(' ').map(str::as_bytes)));
    client.reply()
}

#[test]
fn a_sort_that_asks_for_too_much_is_refused() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(call_long(&mut client, &format!("RPUSH l{}", " 1".repeat(25_000))), ":25000");
    let wide = format!("SORT l{}", " GET #".repeat(25_000));
    assert_has(&call_long(&mut client, &wide), "-ERR the reply would take more than");
    assert_eq!(client.call("SETRANGE w1 1000000 x"), ":1000001");
    assert_has(
        &client.call("SORT l BY w* ALPHA STORE l"),
        "-ERR the patterns would read more than",
    );
    assert_eq!(client.call("LLEN l"), ":25000");
}

/// Going through the set each time would outlast the client's time-out.
#[test]
fn a_sorted_set_may_be_named_very_often() {
    const LEN: usize = 30_000;
    let server = Server::start("");
    let mut client = server.client();
    let members = String::from_iter((0..LEN).map(|n| format!(" {n} m{n}")));
    assert_eq!(call_long(&mut client, &format!("ZADD z{members}")), format!(":{LEN}"));
    for command in ["ZUNIONSTORE", "ZINTERSTORE"] {
        let line = format!("{command} out {LEN}{}", " z".repeat(LEN));
        assert_eq!(call_long(&mut client, &line), format!(":{LEN}"));
        assert_eq!(client.call("ZSCORE out m2"), "$5 60000");
    }
}
