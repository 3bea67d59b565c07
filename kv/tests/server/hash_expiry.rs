//! Hash fields that expire: as clients, subscribers, files and replicas see them.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::client::Client;
use crate::data::grow;
use crate::dump::{dump, quote};
use crate::process::{Server, assert_has, eventually};
use crate::replication::{assert_identical, await_field, primary, replica};

const FAR: &str = "55000000000000";

/// Makes `h` a hash in which `gone` has expired and `kept` has not, and then runs `lines` before any
/// sweep can. Returns their replies.
fn before_a_sweep(client: &mut Client, lines: &[&str]) -> String {
    client.pipeline(["DEL stale", "HSET stale kept 1"]);
    // The payload outlives its field, and `RESTORE` keeps what it is given.
    client
        .write("MULTI\r\nHSETEX stale PX 1 FIELDS 1 gone 5\r\nDUMP stale\r\nDEL stale\r\nEXEC\r\n");
    let preamble = Vec::from_iter((0..6).map(|_| client.line()));
    assert_eq!(preamble[4..], ["*3", ":1"]);
    let payload = quote(&client.bulk());
    assert_eq!(client.reply(), ":1");
    sleep(Duration::from_millis(3));
    let restore = format!("RESTORE h 0 {payload} REPLACE");
    let transaction = ["MULTI", &restore].into_iter().chain(lines.iter().copied()).chain(["EXEC"]);
    let replies = client.pipeline(transaction).pop().unwrap();
    replies.split_once("+OK ").expect(&replies).1.to_owned()
}

/// Commands that meet an expired field, and their replies.
const STALE: &[(&[&str], &str)] = &[
    (&["HGET h gone", "HEXISTS h gone", "HSTRLEN h gone", "HLEN h"], "$-1 :0 :0 :2"),
    (&["HGETALL h", "HKEYS h", "HVALS h"], "*2 $4 kept $1 1 *1 $4 kept *1 $1 1"),
    (&["HSCAN h 0 NOVALUES", "HMGET h gone"], "*2 $1 0 *1 $4 kept *1 $-1"),
    (&["HRANDFIELD h -2", "HRANDFIELD h 2"], "*2 $4 kept $4 kept *1 $4 kept"),
    (&["HDEL h kept gone", "HRANDFIELD h", "HRANDFIELD h -2", "EXISTS h"], ":1 $-1 *0 :1"),
    (&["HTTL h FIELDS 2 gone kept", "HPERSIST h FIELDS 1 gone"], "*2 :-2 :-1 *1 :-2"),
    (&["HEXPIRE h 99 FIELDS 1 gone", "HGETEX h PERSIST FIELDS 1 gone"], "*1 :-2 *1 $-1"),
    (&["HGETDEL h FIELDS 1 gone", "HSETEX h FXX FIELDS 1 gone 6"], "*1 $-1 :0"),
    (&["HSET h gone 6", "HTTL h FIELDS 1 gone"], ":1 *1 :-1"),
    (&["HSETNX h gone 6", "HTTL h FIELDS 1 gone"], ":1 *1 :-1"),
    (&["HINCRBY h gone 2", "HTTL h FIELDS 1 gone"], ":2 *1 :-1"),
    (&["HINCRBYFLOAT h gone 0.5", "HTTL h FIELDS 1 gone"], "$3 0.5 *1 :-1"),
    (&["HSETEX h FNX KEEPTTL FIELDS 1 gone 6", "HTTL h FIELDS 1 gone"], ":1 *1 :-1"),
    (&["SADD s h", "SORT s BY *->gone ALPHA GET *->gone GET *->kept"], ":1 *2 $-1 $1 1"),
];

fn deadlines(client: &mut Client, key: &str) -> String {
    client.call(&format!("HPEXPIRETIME {key} FIELDS 4 gone kept a b"))
}

/// The replicas must not take an expired field for a live one, nor lose a deadline.
fn replicas_follow(source: &Server, replicas: &[&Server]) {
    let mut client = source.client();
    replicas.iter().for_each(|it| await_field(it, "master_link_status", "up"));
    let assert_alike = |client: &mut Client, key: &str| {
        eventually("the sweep is done", || {
            let live = client.call(&format!("HKEYS {key}"));
            live.split(' ').next().unwrap()[1..] == client.call(&format!("HLEN {key}"))[1..]
        });
        assert_identical(source, replicas);
        for mut replica in replicas.iter().map(|it| it.client()) {
            assert_eq!(deadlines(&mut replica, key), deadlines(client, key));
            assert_eq!(replica.call(&format!("HLEN {key}")), client.call(&format!("HLEN {key}")));
        }
    };
    for (lines, replies) in STALE {
        assert_eq!(before_a_sweep(&mut client, lines), *replies);
        assert_alike(&mut client, "h");
    }
    for line in [
        "HSETEX h EX 9000 FIELDS 2 a 1 b 2",
        "HINCRBY h a 1",
        "HINCRBYFLOAT h b 0.1",
        "HSETEX h KEEPTTL FIELDS 3 a 3 kept 4 b 5",
        "HEXPIRE h 8000 NX FIELDS 2 a kept",
        "HGETEX h PX 7000000 FIELDS 2 b none",
        "HGETEX h PERSIST FIELDS 1 a",
        "HSETEX h PXAT 1 FIELDS 1 b 6",
        "HPEXPIRE h 1 FIELDS 1 a",
        "HEXPIRE h 0 FIELDS 1 kept",
    ] {
        assert!(!client.call(line).starts_with('-'), "{line}");
        sleep(Duration::from_millis(3));
        assert_alike(&mut client, "h");
    }
    assert_eq!(client.number("sync_full"), replicas.len() as u64);
}

#[test]
fn an_expired_field_is_missing_here_and_on_a_replica() {
    let source = primary("tcp", "");
    replicas_follow(&source, &[&replica("tcp", &source, "")]);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_follows_our_fields() {
    let source = primary("tcp", "");
    let mut client = source.client();
    client.call("HSETEX early EX 9000 FIELDS 1 a 1");
    let valkey = Server::valkey_with(&format!("--replicaof 127.0.0.1 {}", source.port));
    replicas_follow(&source, &[&valkey]);
    // Valkey's own `HSETEX` cannot take this key.
    assert_eq!(client.call("HSETEX fields EX 9000 FIELDS 1 a 1"), ":1");
    assert_identical(&source, &[&valkey]);
    for key in ["early", "fields"] {
        assert_eq!(deadlines(&mut valkey.client(), key), deadlines(&mut client, key));
    }
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_we_follow_valkeys_fields() {
    let source = Server::valkey_with("--repl-diskless-sync-delay 0");
    replicas_follow(&source, &[&replica("tcp", &source, "")]);
}

/// Valkey sends deadlines only to a replica that has told it a version of 9 or later.
#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_a_full_sync_from_valkey_brings_deadlines() {
    let source = Server::valkey_with("--repl-diskless-sync-delay 0");
    source.client().call(&format!("HSETEX h PXAT {FAR} FIELDS 1 a 1"));
    let ours = replica("tcp", &source, "");
    await_field(&ours, "master_link_status", "up");
    assert_eq!(deadlines(&mut ours.client(), "h"), format!("*4 :-2 :-2 :{FAR} :-2"));
}

fn publishes_valkeys_events(server: &Server) {
    let (mut client, mut listener) = (server.client(), server.client());
    client.call("CONFIG SET notify-keyspace-events KAn");
    listener.call("SUBSCRIBE __keyspace@0__:h");
    let mut expect = |events: &str| {
        for event in events.split_whitespace() {
            assert_eq!(listener.reply().rsplit(' ').next(), Some(event), "of {events}");
        }
    };
    for (line, events) in [
        ("HSETEX h EX 0 FIELDS 2 a 1 b 2", "new hset hexpire hexpired del"),
        ("HSETEX h EX 900 FIELDS 3 a 1 b 2 c 3", "new hset hexpire"),
        ("HSETEX h KEEPTTL FIELDS 1 a 1", "hset"),
        ("HEXPIRE h 900 NX FIELDS 1 a", ""),
        ("HPERSIST h FIELDS 2 a a", "hpersist"),
        ("HGETEX h PERSIST FIELDS 1 a", ""),
        ("HGETEX h EX 900 FIELDS 1 a", "hexpire"),
        ("HGETEX h EX 0 FIELDS 1 a", "hexpired"),
        ("HPEXPIRE h 1 FIELDS 1 b", "hexpire hexpired"),
        ("HEXPIREAT h 1 FIELDS 1 c", "hexpired del"),
        ("HSETEX h PX 1 FIELDS 1 a 1", "new hset hexpire hexpired del"),
    ] {
        client.call(line);
        expect(events);
    }
    before_a_sweep(&mut client, &["HSET h gone 6"]);
    expect("new restore hexpired hset");
    assert_eq!((client.number("expired_fields"), client.number("expired_keys")), (7, 0));
}

#[test]
fn subscribers_hear_of_fields() {
    publishes_valkeys_events(&Server::start(""));
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkeys_subscribers_hear_the_same() {
    publishes_valkeys_events(&Server::valkey());
}

#[test]
fn a_pause_hides_fields_and_removes_none() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["MULTI", "HSETEX h PX 1 FIELDS 1 a 1", "CLIENT PAUSE 60000 WRITE", "EXEC"]);
    client.call("WATCH h");
    sleep(Duration::from_millis(300));
    assert_eq!(client.pipeline(["HGET h a", "HLEN h"]), ["$-1", ":1"]);
    client.call("CLIENT UNPAUSE");
    eventually("it is swept", || client.call("EXISTS h") == ":0");
    assert_eq!(client.pipeline(["MULTI", "EXEC"]), ["+OK", "*-1"]);
}

#[test]
fn a_file_keeps_deadlines_and_only_a_replica_loads_expired_fields() {
    let mut server = Server::start("");
    let (mut client, dir) = (server.client(), server.dir.path().to_owned());
    let header = |client: &mut Client| {
        assert_eq!(client.call("SAVE"), "+OK");
        std::fs::read(dir.join("dump.rdb")).unwrap()[..9].to_vec()
    };
    client.pipeline(["HSETEX h EX 900 FIELDS 1 kept 1", "HPERSIST h FIELDS 1 kept"]);
    assert_eq!(header(&mut client), b"REDIS0011");
    client.call(&format!("HSETEX h PXAT {FAR} FIELDS 1 a 1"));
    let brief = ["HSETEX h PX 1 FIELDS 1 gone 1", "HSETEX brief PX 1 FIELDS 1 gone 1"];
    client.pipeline(["MULTI", brief[0], brief[1], "CLIENT PAUSE 60000 WRITE", "EXEC"]);
    assert_eq!(header(&mut client), b"VALKEY080");
    server.stop(Signal::KILL);

    let nobody = format!("--replicaof 127.0.0.1 {}", server.port);
    for (flags, counts) in [("", [":2", ":1"]), (&nobody, [":3", ":2"])] {
        let server = Server::start(&format!("--dir {} {flags}", dir.display()));
        let mut client = server.client();
        assert_eq!(client.pipeline(["HLEN h", "DBSIZE"]), counts);
        assert_eq!(deadlines(&mut client, "h"), format!("*4 :-2 :-1 :{FAR} :-2"));
        assert_eq!(client.number("expired_fields"), 0);
    }
}

#[test]
fn a_large_hash_expires_in_steps_and_leaves_its_copy_alone() {
    const FIELDS: u32 = 20_000;
    let source = primary("tcp", "");
    let (follower, mut client) = (replica("tcp", &source, ""), source.client());
    await_field(&follower, "master_link_status", "up");
    grow(&mut client, &format!("HSETEX h PXAT {FAR} FIELDS 2000"), "f# v", FIELDS);
    client.call("COPY h copy");
    let (before, mut listener) = (dump(&mut client, "copy"), source.client());
    client.call("CONFIG SET notify-keyspace-events Ex");
    listener.call("SUBSCRIBE __keyevent@0__:hexpired");

    client.call("MULTI");
    grow(&mut client, "HPEXPIRE h 1 FIELDS 2000", "f#", FIELDS);
    client.pipeline(["EXEC", "BGSAVE"]);
    (0..FIELDS / 256).for_each(|_| assert_has(&listener.reply(), "hexpired"));
    eventually("it has gone", || client.call("EXISTS h") == ":0");
    assert_eq!(client.number("expired_fields"), u64::from(FIELDS));
    assert!(dump(&mut client, "copy") == before);
    assert_identical(&source, &[&follower]);
}

#[test]
fn an_endless_reply_changes_nothing() {
    let server = Server::start("");
    let mut client = server.client();
    client.send(&[b"HSET", b"h", b"a", &vec![0; 1 << 20]]);
    client.reply();
    let reply = client.call(&format!("HGETEX h EX 900 FIELDS 2000{}", " a".repeat(2000)));
    assert_has(&reply, "more than 1 GiB");
    assert_eq!(client.call("HTTL h FIELDS 1 a"), "*1 :-1");
}

#[test]
fn keeping_many_deadlines_reaches_replicas_in_two_commands() {
    let source = primary("tcp", "--enable-debug-command yes");
    let (follower, mut client, key) =
        (replica("tcp", &source, ""), source.client(), "k".repeat(20_000));
    client.pipeline(["WAIT 1 0", "DEBUG SET-ACTIVE-EXPIRE 0"]);
    let set = |options: &str| format!("HSETEX {key} {options}");
    client.pipeline([
        set("EX 9000 FIELDS 1 a 1"),
        set("EX 8000 FIELDS 1 b 1"),
        set("PX 1 FIELDS 1 c 1"),
    ]);
    client.call("DEBUG SLEEP 0.01");
    let before = client.number("master_repl_offset");
    assert_eq!(
        client.call(&set(&format!("KEEPTTL FIELDS 2000{}", " a 2 b 2 c 2 d 2".repeat(500)))),
        ":1"
    );
    assert!(client.number("master_repl_offset") - before < 100_000);
    assert_identical(&source, &[&follower]);
}
