//! Streams, and where they meet the server's other features.

mod blocking;
mod valkey;

use std::thread;

use crate::client::Client;
use crate::data::without_layout;
use crate::process::{Server, assert_has, eventually};
use crate::replication::{primary, replica};

/// Adds the entries `1-1` to `1-count`.
fn fill(client: &mut Client, key: &str, count: usize) {
    for first in (0..count).step_by(1000) {
        let numbers = first..count.min(first + 1000);
        client.pipeline(numbers.map(|n| format!("XADD {key} 1-{} sensor {n} state idle", n + 1)));
    }
}

/// All that a stream holds, but for times and the layout of its nodes.
fn describe(client: &mut Client, key: &str) -> String {
    without_layout(&client.call(&format!("XINFO STREAM {key} FULL COUNT 0")))
}

#[test]
fn a_stream_outlives_its_entries_and_a_copy_goes_its_own_way() {
    let server = Server::start("");
    let mut client = server.client();
    fill(&mut client, "s", 700);
    client.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g ann COUNT 500 STREAMS s >"]);
    let before = describe(&mut client, "s");
    let replies = client.pipeline(["COPY s t", "XACK s g 1-7", "XTRIM s MAXLEN 0", "XLEN s"]);
    assert_eq!(replies, [":1", ":1", ":700", ":0"]);
    assert_eq!(describe(&mut client, "t"), before);
    let replies = client.pipeline(["DEL t", "OBJECT ENCODING s", "SCAN 0 COUNT 999 TYPE stream"]);
    assert_eq!(replies, [":1", "$6 stream", "*2 $1 0 *1 $1 s"]);
    assert_has(&client.call("XADD s 1-700 f v"), "equal or smaller");
}

#[test]
fn only_a_change_of_the_entries_spoils_a_watch() {
    let server = Server::start("");
    let (mut watcher, mut client) = (server.client(), server.client());
    fill(&mut client, "s", 3);
    for (command, is_change, spoils) in [
        ("XGROUP CREATE s g 0", true, false),
        ("XREADGROUP GROUP g ann STREAMS s >", true, false),
        ("XREADGROUP GROUP g ann STREAMS s >", false, false),
        ("XCLAIM s g bob 0 1-1", true, false),
        ("XACK s g 1-1", true, false),
        ("XGROUP DESTROY s g", true, false),
        ("XDEL s 9", false, false),
        ("XDEL s 1-1", true, true),
        ("XTRIM s MAXLEN 1", true, true),
        ("XADD s * f v", true, true),
    ] {
        let changes = client.number("rdb_changes_since_last_save");
        watcher.call("WATCH s");
        client.call(command);
        assert_eq!(watcher.pipeline(["MULTI", "EXEC"])[1] == "*-1", spoils, "{command}");
        assert_eq!(client.number("rdb_changes_since_last_save") > changes, is_change, "{command}");
    }
}

#[test]
fn pending_entries_count_towards_maxmemory() {
    let server = Server::start("");
    let mut client = server.client();
    let usage = |client: &mut Client| client.call("MEMORY USAGE s")[1..].parse::<u64>().unwrap();
    fill(&mut client, "s", 5000);
    let bare = usage(&mut client);
    client.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g ann STREAMS s >"]);
    assert!((50..80).contains(&((usage(&mut client) - bare) / 5000)));
    client.call("CONFIG SET maxmemory 200kb");
    assert_has(&client.call("XADD s * f v"), "-OOM");
    assert_eq!(client.call("XGROUP DESTROY s g"), ":1");
    assert_eq!(usage(&mut client), bare);
    client.call("CONFIG SET maxmemory-policy allkeys-lru maxmemory 1");
    eventually("it is evicted", || client.call("EXISTS s") == ":0");
}

#[test]
fn a_replica_that_syncs_during_writes_ends_up_with_the_same_groups() {
    let source = primary("tcp", "");
    let mut client = source.client();
    fill(&mut client, "s", 10_000);
    client.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g ann COUNT 5000 STREAMS s >"]);
    let follower = thread::scope(|scope| {
        let starting = scope.spawn(|| replica("tcp", &source, "--stream-node-max-entries 7"));
        let mut rounds = 0;
        while rounds < 200 || client.call("WAIT 1 1") != ":1" {
            rounds += 1;
            client.pipeline([
                "XADD s MAXLEN ~ 9900 * f v".into(),
                "XREADGROUP GROUP g bob COUNT 2 STREAMS s >".into(),
                "XAUTOCLAIM s g cat 1 0 COUNT 3".into(),
                format!("XACK s g 1-{}", 7 * rounds),
                format!("XDEL s 1-{}", 11 * rounds),
            ]);
        }
        starting.join().unwrap()
    });
    assert_eq!(client.call("WAIT 1 0"), ":1");
    assert!(describe(&mut follower.client(), "s") == describe(&mut client, "s"));
    assert_eq!(client.number("sync_full"), 1);
}

#[test]
fn a_short_request_cannot_repeat_a_long_name_to_replicas_without_end() {
    let server = Server::start("");
    let (mut client, name) = (server.client(), "c".repeat(50_000));
    client.pipeline(["XADD s 1 f v", "XGROUP CREATE s g 0"]);
    let read = |times| {
        format!("XREADGROUP GROUP g {name} STREAMS{}{}", " s".repeat(times), " 0".repeat(times))
    };
    assert!(client.call(&read(2)).starts_with("*2"));
    assert_has(&client.call(&read(500)), "listed too often");
}
