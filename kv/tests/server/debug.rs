//! `DEBUG`.

use rustix::process::Signal;

use crate::data::{Crowd, contents, populate};
use crate::process::{Server, assert_has, eventually};
use crate::replication::{assert_identical, await_field, primary, replica};

const ENABLED: &str = "--enable-debug-command local";

#[test]
fn it_is_off_unless_the_start_allows_it() {
    let server = Server::start("");
    let mut client = server.client();
    assert_has(&client.call("DEBUG SLEEP 0"), "-ERR DEBUG command not allowed");
    assert_has(&client.call("CONFIG SET enable-debug-command yes"), "immutable");
}

#[test]
fn a_reload_keeps_every_key_and_every_write_beside_it() {
    let source = primary("tcp", ENABLED);
    let (follower, mut admin) = (replica("tcp", &source, ""), source.client());
    populate(&source, 1);
    let before = contents(&source);
    assert_eq!(admin.call("DEBUG RELOAD"), "+OK");
    assert_eq!(contents(&source), before);

    let writers = Crowd::start(&source, 4, |client, _| Some(client.call("INCR n")));
    (0..5).for_each(|_| assert_eq!(admin.call("DEBUG RELOAD"), "+OK"));
    let count = writers.stop().len();
    assert_eq!(admin.call("INCRBY n 0"), format!(":{count}"));
    assert_identical(&source, &[&follower]);

    assert_eq!(admin.pipeline(["SET unsaved v", "DEBUG RELOAD NOSAVE", "EXISTS unsaved"])[2], ":0");
    // The file has an earlier count of marks, and the replica must not be taken in by its old one.
    admin.call("INCRBY marks 10");
    assert_identical(&source, &[&follower]);
    assert_has(&admin.pipeline(["MULTI", "DEBUG RELOAD", "EXEC"])[2], "*1 -ERR");
}

#[test]
fn a_reload_never_covers_a_full_sync() {
    let (source, server) = (primary("tcp", ""), Server::start(ENABLED));
    let (mut reloader, mut admin) = (server.client(), server.client());
    reloader.write("DEBUG POPULATE 100000\r\nDEBUG RELOAD\r\n");
    eventually("it has saved", || admin.call("INFO").contains("rdb_saves:1"));
    let follow = format!("REPLICAOF 127.0.0.1 {}", source.port);
    eventually("it follows", || admin.call(&follow) == "+OK");
    assert_eq!([reloader.reply(), reloader.reply()], ["+OK"; 2]);
    assert_identical(&source, &[&server]);
}

#[test]
fn a_shutdown_waits_out_a_long_command_that_is_no_script() {
    let mut server = Server::start(&format!("{ENABLED} --busy-reply-threshold 50 --save 9000 1"));
    let (mut sleeper, mut other) = (server.client(), server.client());
    sleeper.write("SET k v\r\nDEBUG SLEEP 1.5\r\n");
    eventually("it is busy", || other.call("PING").contains("another client's long command"));
    assert!(server.stop(Signal::TERM).success() && server.dir.path().join("dump.rdb").exists());
}

#[test]
fn populate_reaches_replicas_and_stops_at_maxmemory() {
    let source = primary("tcp", ENABLED);
    let (follower, mut admin) = (replica("tcp", &source, ENABLED), source.client());
    await_field(&follower, "master_link_status", "up");
    admin.pipeline(["SET k:1 mine", "DEBUG POPULATE 1000 k 9"]);
    assert_eq!(admin.call("MGET k:1 k:2 k:1000"), "*3 $4 mine $9 value:2\0\0 $-1");
    assert_identical(&source, &[&follower]);
    assert_has(&follower.client().call("DEBUG POPULATE 1"), "-READONLY");
    admin.call("CONFIG SET maxmemory 10mb");
    assert_has(&admin.call("DEBUG POPULATE 9000000000 k 10000"), "-OOM");
}

#[test]
fn active_expiry_can_be_switched_off() {
    let server = Server::start(ENABLED);
    let mut client = server.client();
    let lines = ["DEBUG SET-ACTIVE-EXPIRE 0", "SET k v PX 1", "DEBUG SLEEP 0.3", "DBSIZE"];
    assert_eq!(client.pipeline(lines), ["+OK", "+OK", "+OK", ":1"]);
    std::thread::sleep(std::time::Duration::from_millis(200));
    assert_eq!(client.pipeline(["DBSIZE", "DEBUG SET-ACTIVE-EXPIRE 1"])[0], ":1");
    eventually("the key has gone", || client.call("DBSIZE") == ":0");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_digests_and_protocol_samples_are_valkeys() {
    let servers = [Server::start(ENABLED), Server::valkey_with(ENABLED)];
    let mut clients = servers.each_ref().map(Server::client);
    let mut compare = |line: &str| {
        let [ours, theirs] = clients.each_mut().map(|client| client.call(line));
        assert_eq!(ours, theirs, "{line}");
    };
    compare("DEBUG DIGEST");
    servers.iter().for_each(|server| populate(server, 1));
    compare("DEBUG POPULATE 20");
    compare("DEBUG DIGEST-VALUE int brief list3 hash3 set700 zset700 stream700 missing");
    compare("DEBUG DIGEST");
    for kind in "string integer double bignum null array set map verbatim true false".split(' ') {
        compare(&format!("DEBUG PROTOCOL {kind}"));
    }
}
