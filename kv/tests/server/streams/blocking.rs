//! Clients that wait for entries.

use std::collections::BTreeSet;
use std::thread;

use crate::client::Client;
use crate::process::{Server, assert_has, eventually};
use crate::replication::{await_field, primary, replica};

const IN_GROUP: &str = "XREADGROUP GROUP g ann BLOCK 0 STREAMS s >";

/// A new client that is blocked in `command`, as the `nth`.
fn block(server: &Server, command: &str, nth: u64) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    client.write(format!("{command}\r\n"));
    eventually("it is blocked", || observer.number("blocked_clients") == nth);
    client
}

fn entry(id: &str) -> String {
    format!("*2 ${} {id} *2 $1 f $1 v", id.len())
}

#[test]
fn each_reader_gets_what_is_new_to_it() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["XADD s 1 f v", "XDEL s 1", "XGROUP CREATE s g $"]);
    let mut readers = [
        block(&server, "XREAD BLOCK 0 STREAMS other s $ $", 1),
        block(&server, "XREAD BLOCK 0 STREAMS s +", 2),
        block(&server, "XREADGROUP GROUP g ann COUNT 1 BLOCK 0 STREAMS s s > >", 3),
        block(&server, "XREADGROUP GROUP g bob NOACK BLOCK 0 STREAMS s >", 4),
    ];
    client.pipeline(["MULTI", "XADD s 2 f v", "XADD s 3 f v", "EXEC", "XADD s 4 f v", "XDEL s 4"]);
    let [two, three, four] = ["2-0", "3-0", "4-0"].map(entry);
    let expected = [
        format!("*1 *2 $1 s *2 {two} {three}"),
        format!("*1 *2 $1 s *1 {three}"),
        format!("*2 *2 $1 s *1 {two} *2 $1 s *1 {three}"),
        format!("*1 *2 $1 s *1 {four}"),
    ];
    assert_eq!(readers.each_mut().map(Client::reply), expected);
    assert_eq!(client.call("XPENDING s g"), "*4 :2 $3 2-0 $3 3-0 *1 *2 $3 ann $1 2");
    assert_eq!(client.number("total_blocking_keys_on_nokey"), 0);
}

#[test]
fn a_consumer_fails_when_its_group_goes_and_a_plain_reader_waits_on() {
    let server = Server::start("");
    let mut client = server.client();
    let mut plain = block(&server, "XREAD BLOCK 0 STREAMS s $", 1);
    for (way, error) in [
        ("DEL s", "-NOGROUP"),
        ("RENAME s t", "-NOGROUP"),
        ("XGROUP DESTROY s g", "-NOGROUP"),
        ("FLUSHALL", "-NOGROUP"),
        ("SWAPDB 0 1", "-NOGROUP"),
        ("SET s string", "-WRONGTYPE"),
    ] {
        client.call("XGROUP CREATE s g $ MKSTREAM");
        let mut consumer = block(&server, IN_GROUP, 2);
        assert_eq!(client.number("total_blocking_keys_on_nokey"), 1);
        client.call(way);
        assert_has(&consumer.reply(), error);
    }
    assert_has(&client.call("INFO commandstats"), "failed_calls=6");
    client.pipeline(["DEL s", "XADD s 1 f v"]);
    assert_eq!(plain.reply(), format!("*1 *2 $1 s *1 {}", entry("1-0")));
}

#[test]
fn a_consumer_fails_when_its_stream_expires_or_is_evicted() {
    let server = Server::start("");
    let mut client = server.client();
    for way in [
        &["PEXPIRE s 1"][..],
        // So that the consumer may be the first to find that it has expired.
        &["MULTI", "PEXPIRE s 1", "XADD t * f v", "EXEC"],
        &["CONFIG SET maxmemory-policy allkeys-lru maxmemory 1"],
    ] {
        client.pipeline([
            "FLUSHALL",
            "XGROUP CREATE s g $ MKSTREAM",
            "XGROUP CREATE t g 99999999999999 MKSTREAM",
        ]);
        let mut consumer = block(&server, "XREADGROUP GROUP g ann BLOCK 0 STREAMS s t > >", 1);
        client.pipeline(way);
        assert_has(&consumer.reply(), "-NOGROUP");
    }
}

#[test]
fn a_reader_on_a_replica_is_served_by_the_primarys_writes() {
    let source = primary("tcp", "");
    let (follower, mut client) = (replica("tcp", &source, ""), source.client());
    assert_eq!(client.call("WAIT 1 0"), ":1");
    let mut reader = block(&follower, "XREAD BLOCK 0 STREAMS a b c s $ $ $ $", 1);
    client.pipeline(["MULTI", "XADD s 1 f v", "XADD s 2 f v", "EXEC"]);
    assert_eq!(reader.reply(), format!("*1 *2 $1 s *2 {} {}", entry("1-0"), entry("2-0")));
}

#[test]
fn a_read_gives_nothing_where_it_cannot_wait() {
    let server = Server::start("");
    let mut client = server.client();
    client.call("XGROUP CREATE s g $ MKSTREAM");
    assert_eq!(client.call("XREAD BLOCK 1 STREAMS s $"), "*-1");
    let replies = client.pipeline(["MULTI", "XREAD BLOCK 0 STREAMS s $", IN_GROUP, "EXEC"]);
    assert_eq!(replies[3], "*2 *-1 *-1");
    if cfg!(feature = "lua") {
        let script = "EVAL \"return redis.call('XREAD', 'BLOCK', 0, 'STREAMS', 's', '$')\" 0";
        assert_eq!(client.call(script), "$-1");
    }
}

#[test]
fn consumers_on_both_cores_get_each_entry_once() {
    const EACH: usize = 300;
    let server = Server::start("--poll-mode sleep");
    let mut client = server.client();
    client.pipeline(["XGROUP CREATE s g $ MKSTREAM", "XGROUP CREATE t g $ MKSTREAM"]);
    let consume = |name| {
        let command = format!("XREADGROUP GROUP g {name} COUNT 1 BLOCK 0 STREAMS t s > >");
        let mut client = server.client();
        Vec::from_iter((0..EACH).map(|_| client.call(&command)))
    };
    let replies = thread::scope(|scope| {
        let consumers = ["ann", "bob", "cat"].map(|name| scope.spawn(move || consume(name)));
        (0..3 * EACH).for_each(|_| drop(client.call("XADD s * f v")));
        BTreeSet::from_iter(consumers.into_iter().flat_map(|it| it.join().unwrap()))
    });
    assert_eq!(replies.len(), 3 * EACH);
    assert!(client.call("XPENDING s g").starts_with(&format!("*4 :{} ", 3 * EACH)));
}

#[test]
fn a_consumer_is_told_when_its_expired_key_is_flushed_or_swapped_away() {
    let server = Server::start("--enable-debug-command yes");
    let (mut consumer, mut admin) = (server.client(), server.client());
    admin.call("DEBUG SET-ACTIVE-EXPIRE 0");
    for command in ["FLUSHALL", "SWAPDB 0 1"] {
        admin.call("XGROUP CREATE s g $ MKSTREAM");
        consumer.write("XREADGROUP GROUP g c BLOCK 0 STREAMS s >\r\n");
        await_field(&server, "blocked_clients", "1");
        admin.pipeline(["PEXPIRE s 1", "DEBUG SLEEP 0.01", command]);
        assert!(consumer.reply().starts_with("-NOGROUP"), "{command}");
    }
}
