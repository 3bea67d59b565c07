//! Pauses, changes of role and shutdowns, with commands that were already waiting for something.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::client::Client;
use crate::data::Crowd;
use crate::process::{Server, assert_has, eventually};
use crate::replication::{assert_identical, await_field, primary, replica};

/// The turns of a loop that takes some milliseconds.
const SLOW: u32 = 400_000;

fn count(reply: &str) -> Option<u64> {
    reply.rsplit([' ', ':']).next()?.parse().ok()
}

fn counter(client: &mut Client) -> u64 {
    count(&client.call("GET n")).unwrap_or(0)
}

/// Clients that mostly wait for each other. They give the counts that were acknowledged.
fn queue_of_scripts(server: &Server, turns: u32) -> Crowd<u64> {
    let script = format!("EVAL \"for i=1,{turns} do end return redis.call('incr','n')\" 0");
    let crowd = Crowd::start(server, 16, move |client, number| {
        let lines = if number % 4 == 0 { &["MULTI", &script, "EXEC"][..] } else { &[&*script] };
        count(&lines.iter().map(|line| client.try_call(line)).last()??)
    });
    let mut client = server.client();
    eventually("they are all at it", || counter(&mut client) > 32);
    crowd
}

fn pair() -> (Server, Server) {
    let old = primary("tcp", "");
    let heir = replica("tcp", &old, "");
    assert_eq!(old.client().call("WAIT 1 0"), ":1");
    (old, heir)
}

#[test]
fn nothing_is_written_once_a_pause_has_replied() {
    let server = Server::start("");
    let (crowd, mut admin) = (queue_of_scripts(&server, SLOW), server.client());
    for _ in 0..3 {
        assert_eq!(admin.call("CLIENT PAUSE 60000 WRITE"), "+OK");
        let paused = counter(&mut admin);
        thread::sleep(Duration::from_millis(200));
        assert_eq!(counter(&mut admin), paused);
        admin.call("CLIENT UNPAUSE");
        eventually("they go on", || counter(&mut admin) > paused + 16);
    }
    assert_eq!(crowd.stop().len() as u64, counter(&mut admin));
}

#[test]
fn a_manual_failover_keeps_every_acknowledged_write() {
    let (old, heir) = pair();
    let (crowd, mut admin, mut successor) =
        (queue_of_scripts(&old, SLOW), old.client(), heir.client());
    admin.call("CLIENT PAUSE 60000 WRITE");
    let offset = admin.number("master_repl_offset");
    eventually("it has all", || successor.number("slave_repl_offset") >= offset);
    successor.call("REPLICAOF NO ONE");
    admin.pipeline([&format!("REPLICAOF 127.0.0.1 {}", heir.port), "CLIENT UNPAUSE"]);
    assert_eq!(crowd.stop().into_iter().max(), Some(counter(&mut successor)));
    assert_identical(&heir, &[&old]);
    assert_eq!(successor.info("sync_full"), "0");
}

#[test]
fn a_shutdown_leaves_the_replica_every_acknowledged_write() {
    // Whether the gate is closed at the last moment is a matter of chance.
    for turns in [SLOW, SLOW / 10, SLOW / 100, 1].repeat(12) {
        let (mut old, heir) = pair();
        let crowd = queue_of_scripts(&old, turns);
        assert!(old.stop(Signal::TERM).success());
        assert_eq!(crowd.stop().into_iter().max(), Some(counter(&mut heir.client())));
    }
}

#[test]
fn no_client_can_lift_a_shutdowns_pause() {
    let (mut old, heir) = pair();
    let (mut admin, mut writer) = (old.client(), old.client());
    heir.signal(Signal::STOP);
    admin.call("SET n 1");
    old.signal(Signal::TERM);
    await_field(&old, "paused_actions", "write");
    admin.call("CLIENT UNPAUSE");
    writer.write("INCR n\r\n");
    eventually("it has run, or waits", || {
        counter(&mut admin) == 2 || admin.number("blocked_clients") == 1
    });
    heir.signal(Signal::CONT);
    assert!(old.wait().success() && writer.is_closed());
    assert_eq!(counter(&mut heir.client()), 1);
}

#[test]
fn a_shutdown_that_fails_leaves_a_clients_pause_in_force() {
    let server = Server::start("--save 9000 1");
    let mut admin = server.client();
    std::fs::create_dir(server.dir.path().join("dump.rdb")).unwrap();
    admin.call("CLIENT PAUSE 60000 WRITE");
    assert_has(&admin.call("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN");
    assert_eq!(admin.info("paused_actions"), "write");
}

#[test]
fn keys_expire_alike_on_both_sides_the_moment_a_pause_ends() {
    let (source, follower) = pair();
    let mut client = source.client();
    for _ in 0..3 {
        let lines = ["SADD s old", "SADD t x", "PEXPIRE s 100", "CLIENT PAUSE 200 WRITE"];
        client.pipeline(lines.into_iter().chain(["SUNIONSTORE d s t", "WAIT 1 0"]));
        for server in [&source, &follower] {
            assert_eq!(server.client().call("SMEMBERS d"), "*1 $1 x");
        }
    }
}

#[test]
fn a_paused_replica_applies_nothing_and_keeps_its_link() {
    let (source, follower) = pair();
    let (mut writer, mut reader) = (source.client(), follower.client());
    for client in [&mut writer, &mut reader] {
        client.call("CONFIG SET repl-timeout 2 repl-ping-replica-period 1");
    }
    reader.call("CLIENT PAUSE 60000 WRITE");
    assert_eq!(writer.pipeline(["SET n 1", "WAIT 1 4500"]), ["+OK", ":0"]);
    assert_eq!(counter(&mut reader), 0);
    reader.call("CLIENT UNPAUSE");
    assert_eq!([writer.call("WAIT 1 0"), writer.info("sync_partial_ok")], [":1", "0"]);
}

#[test]
fn a_paused_primary_still_shows_its_replicas_that_it_lives() {
    let (source, follower) = pair();
    let mut admin = source.client();
    follower.client().call("CONFIG SET repl-timeout 2");
    admin.pipeline(["CONFIG SET repl-ping-replica-period 1", "CLIENT PAUSE 4500 WRITE", "SET n 1"]);
    assert_eq!([admin.call("WAIT 1 0"), admin.info("sync_partial_ok")], [":1", "0"]);
}

#[test]
fn a_key_that_is_restored_over_an_expired_one_reaches_the_replica() {
    let (source, follower) = pair();
    let mut client = source.client();
    client.call("SET n 7");
    client.write("DUMP n\r\n");
    let payload = client.bulk();
    // The first sweep has the next one wait, so the second key is mostly found expired.
    for key in ["a", "b", "c", "d"] {
        client.call(&format!("SET {key} old PX 1"));
        thread::sleep(Duration::from_millis(5));
        client.send(&[b"RESTORE", key.as_bytes(), b"9000000", &payload, b"REPLACE"]);
        assert_eq!(client.reply(), "+OK");
    }
    assert_identical(&source, &[&follower]);
}

#[test]
fn a_killed_clients_script_does_not_run_later() {
    let server = Server::start("");
    let (crowd, mut admin) = (queue_of_scripts(&server, SLOW), server.client());
    // In a transaction, so that none of their scripts is running.
    let replies = admin.pipeline(["MULTI", "CLIENT KILL TYPE normal SKIPME yes", "INCR n", "EXEC"]);
    crowd.stop();
    thread::sleep(Duration::from_millis(200));
    assert_eq!(count(&replies[3]), Some(counter(&mut admin)));
}
