//! Streams beside Valkey's: the same state, events and memory, and each one's replica.

use std::iter;

use super::{describe, fill};
use crate::client::Client;
use crate::process::{Server, eventually};
use crate::replication::{primary, replica};

/// `#` is the number of a recent entry, and `%` a digit.
#[rustfmt::skip]
const WRITES: &[&str] = &[
    "XADD s 1-* f %", "XADD s 1-* f %", "XADD s 1-* f %", "XADD s 1-* f% v g -%", "XADD s MAXLEN ~ 1% 1-* f v",
    "XADD s MINID ~ 1-# LIMIT % 1-* f v", "XADD s MAXLEN 2% 1-* f v", "XTRIM s MAXLEN ~ 1% LIMIT %", "XDEL s 1-#",
    "XGROUP CREATE s g 0 MKSTREAM", "XGROUP CREATE s h $", "XGROUP DESTROY s h", "XGROUP SETID s g 1-#",
    "XGROUP CREATECONSUMER s g c%", "XGROUP DELCONSUMER s g c%", "XREADGROUP GROUP g c% COUNT % STREAMS s >",
    "XREADGROUP GROUP g c% COUNT 1 STREAMS s >", "XREADGROUP GROUP h c% NOACK COUNT 2 STREAMS s >",
    "XACK s g 1-# 1-#", "XCLAIM s g c% 0 1-# 1-# 1-#", "XCLAIM s g c% 0 1-# FORCE JUSTID",
    "XCLAIM s g c% 0 1-# 1-# FORCE RETRYCOUNT % IDLE 50", "XAUTOCLAIM s g c% 0 1-# COUNT 3",
    "XAUTOCLAIM s g c% 0 - COUNT 2 JUSTID",
];

/// Valkey does not tell its replicas all that these do.
const UNTOLD: &[&str] =
    &["XREADGROUP GROUP g c% COUNT 3 STREAMS s 0", "XCLAIM s g c% 0 1-# LASTID 1-#"];

const SMALL_NODES: &str = "--stream-node-max-entries 4";

fn lines(shapes: &[&str], round: u64) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(round);
    let line = |_| {
        let shape = random.choice(shapes).unwrap();
        String::from_iter(shape.chars().map(|letter| match letter {
            '#' => (round * 3).saturating_sub(random.u64(..20)).to_string(),
            '%' => random.digit(10).into(),
            _ => letter.into(),
        }))
    };
    (0..12).map(line).collect()
}

fn dump(client: &mut Client) -> Vec<u8> {
    client.write("DUMP s\r\n");
    client.bulk()
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_random_writes_leave_valkeys_state_and_events() {
    let flags = format!("{SMALL_NODES} --notify-keyspace-events EAn");
    let servers = [Server::start(&flags), Server::valkey_with(&flags)];
    let mut clients = servers.each_ref().map(Server::client);
    let mut listeners = servers.each_ref().map(Server::client);
    listeners.iter_mut().for_each(|listener| drop(listener.call("PSUBSCRIBE *")));
    for round in 0..300 {
        let mut lines = lines(&[WRITES, UNTOLD].concat(), round);
        lines.extend(["XINFO GROUPS s", "PUBLISH end end"].map(String::from));
        let [ours, theirs] = clients.each_mut().map(|it| (it.pipeline(&lines), describe(it, "s")));
        assert_eq!(ours, theirs, "round {round}: {lines:#?}");
        let [ours, theirs] = listeners.each_mut().map(|listener| {
            Vec::from_iter(
                iter::repeat_with(|| listener.reply()).take_while(|it| !it.ends_with("end")),
            )
        });
        assert_eq!(ours, theirs, "round {round}: {lines:#?}");
    }
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_our_replicas_and_payloads_have_our_state() {
    let source = primary("tcp", SMALL_NODES);
    let ours = replica("tcp", &source, "");
    let valkey = Server::valkey_with(&format!("--replicaof 127.0.0.1 {}", source.port));
    let spare = Server::valkey_with("--sanitize-dump-payload yes");
    let (mut client, mut spare) = (source.client(), spare.client());
    client.call("XADD s 1-* f v");
    assert_eq!(client.call("WAIT 2 0"), ":2");
    for round in 0..150 {
        let lines = lines(&[WRITES, UNTOLD].concat(), round);
        client.pipeline(&lines);
        assert_eq!(client.call("WAIT 2 0"), ":2");
        let expected = describe(&mut client, "s");
        for follower in [&ours, &valkey] {
            assert_eq!(
                describe(&mut follower.client(), "s"),
                expected,
                "round {round}: {lines:#?}"
            );
        }
        let payload = dump(&mut client);
        spare.send(&[b"RESTORE", b"s", b"0", &payload, b"REPLACE"]);
        assert_eq!((&*spare.reply(), describe(&mut spare, "s")), ("+OK", expected));
        assert_eq!(dump(&mut spare).first(), payload.first());
    }
    assert_eq!(client.number("sync_full"), 2);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_we_follow_valkey_as_its_own_replica_does() {
    let source = Server::valkey_with(&format!("{SMALL_NODES} --repl-diskless-sync-delay 0"));
    let mut client = source.client();
    (0..50).for_each(|round| drop(client.pipeline(lines(WRITES, round))));
    let ours = replica("tcp", &source, "");
    let valkey = Server::valkey_with(&format!("--replicaof 127.0.0.1 {}", source.port));
    eventually("both have synced", || client.call("INFO").matches("state=online").count() == 2);
    for round in 50..200 {
        let lines = lines(&[WRITES, UNTOLD].concat(), round);
        client.pipeline(&lines);
        client.call("INCR rounds");
        assert_eq!(client.call("WAIT 2 0"), ":2");
        let [ours, theirs] = [&ours, &valkey].map(|it| describe(&mut it.client(), "s"));
        assert_eq!(ours, theirs, "round {round}: {lines:#?}");
    }
    assert_eq!(client.number("sync_full"), 2);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_a_stream_takes_less_memory_than_valkeys() {
    let [ours, theirs] = [Server::start(""), Server::valkey()].map(|server| {
        let mut client = server.client();
        fill(&mut client, "s", 20_000);
        client.call("MEMORY USAGE s SAMPLES 0")[1..].parse::<u64>().unwrap()
    });
    assert!(ours < theirs, "{ours} and {theirs}");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_reads_have_valkeys_key_specifications() {
    let servers = [Server::start(""), Server::valkey()];
    let [ours, theirs] =
        servers.each_ref().map(|it| it.client().call("COMMAND INFO xread xreadgroup"));
    assert_eq!(ours, theirs);
}
