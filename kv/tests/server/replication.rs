//! Primaries and replicas, ours and Valkey's, and what happens to them.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use rustix::process::Signal;

use crate::client::Client;
use crate::data::{Writers, contents, populate};
use crate::manual::snippet;
use crate::process::{Server, assert_has, eventually, free_port, loopback, valkey_program};
use crate::rdma::device_ip;

/// The table is a fraction of the data.
pub(crate) const PRIMARY: &str =
    "--repl-diskless-sync-delay 0 --repl-table-size 1mb --shmsocket shm --poll-mode sleep";

pub(crate) fn primary(transport: &str, flags: &str) -> Server {
    let rdma =
        if transport == "rdma" { format!("--rdma-bind {}", device_ip()) } else { String::new() };
    Server::start(&format!("{PRIMARY} {rdma} {flags}"))
}

pub(crate) fn replica(transport: &str, of: &Server, flags: &str) -> Server {
    Server::start(&format!("{} {flags}", following(transport, of)))
}

/// The flags of a replica.
pub(crate) fn following(transport: &str, of: &Server) -> String {
    let host = match transport {
        "rdma" => device_ip().to_string(),
        "shm" => of.dir.path().join("shm").display().to_string(),
        _ => "127.0.0.1".into(),
    };
    format!("{PRIMARY} --io-threads 1 --repl-transport {transport} --replicaof {host} {}", of.port)
}

pub(crate) fn await_field(server: &Server, field: &str, value: &str) {
    let mut client = server.client();
    eventually(&format!("{field} is {value}"), || {
        client.call("INFO").contains(&format!("{field}:{value}"))
    });
}

pub(crate) fn assert_identical(primary: &Server, replicas: &[&Server]) {
    let mut client = primary.client();
    let mark = format!("{}-{}", primary.port, client.call("INCR marks"));
    client.call(&format!("SET mark {mark}"));
    let expected = contents(primary);
    for replica in replicas {
        let mut client = replica.client();
        eventually("it has caught up", || client.call("GET mark").ends_with(&mark));
        let found = contents(replica);
        let keys = expected.keys().chain(found.keys());
        let differing = Vec::from_iter(keys.filter(|key| expected.get(*key) != found.get(*key)));
        assert!(differing.is_empty(), "port {} differs in {differing:?}", replica.port);
    }
}

fn three_replicas_follow_through_faults(transport: &str) {
    let mut source =
        primary(transport, "--repl-diskless-sync-delay 100 --repl-diskless-sync-max-replicas 3");
    populate(&source, 5);
    let (writers, mut admin) = (Writers::start(loopback(source.port)), source.client());
    let mut replicas = [(); 3].map(|()| replica(transport, &source, ""));
    replicas.iter().for_each(|it| await_field(it, "master_link_status", "up"));
    drop(writers);
    assert_identical(&source, &replicas.each_ref());
    assert_has(&source.log(), "a full sync of 3 replicas");
    assert_eq!(admin.info("sync_by_read"), if transport == "tcp" { "0" } else { "3" });
    admin.call("CONFIG SET repl-diskless-sync-delay 0");

    // Mid-stream: all links, and a replica.
    let writers = Writers::start(loopback(source.port));
    assert_eq!(admin.call("CLIENT KILL TYPE replica"), ":3");
    await_field(&source, "sync_partial_ok", "3");
    replicas[0].stop(Signal::KILL);
    // Mid-sync, which a frozen replica makes last: that replica, and then another one's link.
    for victim in ["replica", "link"] {
        replicas[0] = caught_mid_sync(transport, &source);
        if victim == "replica" {
            replicas[0].stop(Signal::KILL);
        } else {
            admin.call("CLIENT KILL TYPE replica");
            replicas[0].signal(Signal::CONT);
        }
    }
    await_field(&replicas[0], "master_link_status", "up");
    drop(writers);
    assert_identical(&source, &replicas.each_ref());

    // The primary, which one replica is syncing from while two follow its stream.
    admin.call("SAVE");
    drop(Writers::start(loopback(source.port)));
    replicas[0] = caught_mid_sync(transport, &source);
    source.stop(Signal::KILL);
    replicas[0].signal(Signal::CONT);
    let mut revived = primary(
        transport,
        &format!("--port {} --dir {}", source.port, source.dir.path().display()),
    );
    revived.port = source.port;
    assert_identical(&revived, &replicas.each_ref());
}

/// A replica whose full sync has begun and cannot end, since it is stopped.
pub(crate) fn caught_mid_sync(transport: &str, source: &Server) -> Server {
    let mut admin = source.client();
    admin.call("CONFIG SET repl-diskless-sync-delay 100 repl-diskless-sync-max-replicas 0");
    let victim = replica(transport, source, "");
    let is = |admin: &mut Client, states: &[&str]| {
        let info = admin.call("INFO replication");
        states.iter().any(|state| info.contains(&format!("port={},state={state}", victim.port)))
    };
    eventually("it has asked", || is(&mut admin, &["wait_bgsave"]));
    victim.signal(Signal::STOP);
    admin.call("CONFIG SET repl-diskless-sync-delay 0");
    eventually("its sync has begun", || is(&mut admin, &["send_bulk"]));
    victim
}

#[test]
fn three_replicas_follow_through_faults_over_tcp() {
    three_replicas_follow_through_faults("tcp");
}

#[test]
fn three_replicas_follow_through_faults_over_shm() {
    three_replicas_follow_through_faults("shm");
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn three_replicas_follow_through_faults_over_rdma() {
    three_replicas_follow_through_faults("rdma");
}

#[test]
fn a_stalled_replica_is_dropped_and_a_failed_sync_keeps_the_old_data() {
    let mut source = primary("shm", "");
    populate(&source, 5);
    let old = primary("shm", "");
    old.client().call("SET old data");
    old.client().call("SAVE");

    let _stalled = caught_mid_sync("shm", &source);
    let next = replica("shm", &source, "");
    assert_identical(&source, &[&next]);
    assert_has(&source.log(), "has read nothing for 10s");

    let mut admin = source.client();
    admin.call("CONFIG SET repl-diskless-sync-delay 100 repl-diskless-sync-max-replicas 3");
    let frozen = replica("shm", &source, "");
    let keeper =
        replica("shm", &source, &format!("--dir {} --shmsocket other", old.dir.path().display()));
    await_field(&source, "connected_slaves", "3");
    frozen.signal(Signal::STOP);
    admin.call("CONFIG SET repl-diskless-sync-delay 0");
    await_field(&keeper, "master_sync_in_progress", "1");
    source.stop(Signal::KILL);
    await_field(&keeper, "master_sync_in_progress", "0");
    assert_eq!(keeper.client().call("KEYS *"), "*1 $3 old");
}

#[test]
fn a_replica_needs_the_password_and_takes_no_writes() {
    let source = primary("shm", "--requirepass pw");
    let follower = replica("shm", &source, "--replica-serve-stale-data no");
    let (mut writer, mut reader) = (source.client(), follower.client());
    eventually("it is refused", || follower.log().contains("NOAUTH"));
    assert_has(&reader.call("GET k"), "-MASTERDOWN");
    reader.call("CONFIG SET primaryauth pw");
    writer.call("AUTH pw");
    assert_eq!(
        [writer.call("SET k v"), writer.call("WAIT 1 0"), writer.call("WAIT 2 50")],
        ["+OK", ":1", ":1"]
    );
    assert_eq!(reader.call("GET k"), "$1 v");
    for write in ["SET k w", "EVAL \"redis.call('DEL', 'k')\" 0"] {
        assert_has(&reader.call(write), "READONLY You can't write against a read only replica.");
    }
    assert_has(&writer.call("ROLE"), &format!("$9 127.0.0.1 $5 {}", follower.port));
    assert_has(&reader.call("ROLE"), "$9 connected");
}

#[test]
fn expiry_and_eviction_are_the_primarys_to_decide() {
    let source = primary("tcp", "--maxmemory 4mb --maxmemory-policy allkeys-random");
    let follower = replica("tcp", &source, "--maxmemory 1mb --maxmemory-policy allkeys-random");
    let (mut writer, mut reader) = (source.client(), follower.client());
    writer.call("WAIT 1 0");
    writer.write("SET brief v PX 300\r\nCLIENT PAUSE 100000 WRITE\r\nWAIT 1 0\r\n");
    assert_eq!([(); 3].map(|()| writer.reply()), ["+OK", "+OK", ":1"]);
    eventually("it is hidden", || reader.call("GET brief") == "$-1");
    assert_eq!(reader.call("DBSIZE"), ":1");
    writer.call("CLIENT UNPAUSE");
    eventually("it has gone", || reader.call("DBSIZE") == ":0");
    (0..100).for_each(|n| drop(writer.call(&format!("SETRANGE k{n} 100000 x"))));
    writer.call("CONFIG SET maxmemory 0");
    assert_identical(&source, &[&follower]);
    assert!(writer.info("evicted_keys") != "0" && reader.info("evicted_keys") == "0");
}

#[test]
fn after_a_promotion_the_others_carry_on_with_no_full_sync() {
    let old = primary("tcp", "");
    populate(&old, 0);
    let (heir, sibling) = (replica("tcp", &old, ""), replica("tcp", &old, ""));
    let grandchild = replica("shm", &heir, "");
    drop(Writers::start(loopback(old.port)));
    old.client().call("CONFIG SET repl-ping-replica-period 9000");
    assert_identical(&old, &[&heir, &sibling, &grandchild]);

    assert_eq!(heir.client().call("REPLICAOF NO ONE"), "+OK");
    for it in [&old, &sibling] {
        it.client().call(&format!("REPLICAOF 127.0.0.1 {}", heir.port));
    }
    drop(Writers::start(loopback(heir.port)));
    assert_identical(&heir, &[&old, &sibling, &grandchild]);
    assert_eq!(["sync_full", "sync_partial_ok"].map(|field| heir.client().info(field)), ["1", "3"]);
}

#[test]
fn a_replica_that_falls_too_far_behind_starts_again() {
    let source =
        primary("shm", "--repl-backlog-size 64kb --client-output-buffer-limit replica 2mb 0 0");
    let (follower, mut writer) = (replica("shm", &source, ""), source.client());
    writer.call("WAIT 1 0");
    follower.signal(Signal::STOP);
    (0..100).for_each(|n| drop(writer.call(&format!("SET k{n} {}", "v".repeat(60_000)))));
    await_field(&source, "client_output_buffer_limit_disconnections", "1");
    follower.signal(Signal::CONT);
    assert_identical(&source, &[&follower]);
    assert_eq!(["sync_full", "sync_partial_err"].map(|field| writer.info(field)), ["2", "1"]);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_data_goes_from_valkey_to_us_to_valkey() {
    for diskless in ["yes", "no"] {
        let first = Server::valkey_with(&format!(
            "--repl-diskless-sync {diskless} --repl-diskless-sync-delay 0"
        ));
        populate(&first, 2);
        let writers = Writers::start(loopback(first.port));
        let ours = replica("tcp", &first, "");
        let last = Server::valkey_with(&format!("--replicaof 127.0.0.1 {}", ours.port));
        await_field(&last, "master_link_status", "up");
        assert_eq!(ours.client().call("CLIENT KILL TYPE primary"), ":1");
        await_field(&first, "sync_partial_ok", "1");
        drop(writers);
        assert_identical(&first, &[&ours, &last]);

        // Now the stream is our own.
        ours.client().call("REPLICAOF NO ONE");
        drop(Writers::start(loopback(ours.port)));
        assert_identical(&ours, &[&last]);
        assert_eq!([first.client().info("sync_full"), ours.client().info("sync_full")], ["1", "1"]);
    }
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_a_command_that_we_lack_takes_a_full_sync() {
    let valkey = Server::valkey_with("--repl-diskless-sync-delay 0 --rename-command lpush prepend");
    let ours = replica("tcp", &valkey, "");
    assert_identical(&valkey, &[&ours]);
    valkey.client().call("PREPEND events e");
    eventually("it says why", || ours.log().contains("its PREPEND command failed here"));
    assert_identical(&valkey, &[&ours]);
    assert_eq!(valkey.client().number("sync_full"), 2);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_sentinel_promotes_a_replica() {
    let mut old = primary("tcp", "");
    populate(&old, 1);
    let [heir, other] =
        [10, 100].map(|priority| replica("tcp", &old, &format!("--replica-priority {priority}")));
    assert_identical(&old, &[&heir, &other]);

    let settings = old.dir.path().join("sentinel.conf");
    let watch = snippet("docs/replication.md", "sentinel monitor")
        .replace("kv 5000", "kv 2000")
        .replace("192.0.2.1 6379 2", &format!("127.0.0.1 {} 1", old.port));
    assert!(!watch.contains("192.0.2."));
    fs::write(&settings, watch).unwrap();
    let mut command = Command::new(valkey_program("valkey-sentinel"));
    command.arg(settings);
    let sentinel = Server::spawn(command, "");
    eventually("it knows both replicas", || {
        let known = Client::tcp(loopback(sentinel.port))
            .map(|mut client| client.call("SENTINEL REPLICAS kv"));
        known.is_ok_and(|known| known.matches("master-link-status $2 ok").count() == 2)
    });
    old.stop(Signal::KILL);
    // Sentinel drops a server's clients when it changes its role.
    eventually("the other follows", || {
        other.log().contains(&format!("following the primary at 127.0.0.1:{}", heir.port))
    });
    assert_has(
        &sentinel.client().call("SENTINEL GET-MASTER-ADDR-BY-NAME kv"),
        &heir.port.to_string(),
    );
    assert_identical(&heir, &[&other]);
}

#[test]
#[ignore = "needs nutcracker"]
fn host_nutcracker_shards_over_two_servers() {
    let (shards, port) = ([Server::start(""), Server::start("")], free_port());
    let pool = snippet("docs/replication.md", "redis: true")
        .replace("22121", &port.to_string())
        .replace("192.0.2.1:6379", &loopback(shards[0].port).to_string())
        .replace("192.0.2.2:6379", &loopback(shards[1].port).to_string());
    assert!(!pool.contains("192.0.2."));
    let settings = shards[0].dir.path().join("nutcracker.yml");
    fs::write(&settings, pool).unwrap();
    let mut command = Command::new("nutcracker");
    command.args(["-a", "127.0.0.1", "-s", &free_port().to_string(), "-c"]).arg(settings);
    let _proxy = rdma_kv_benches::Process::spawn(&mut command, b"").unwrap();
    eventually("it listens", || TcpStream::connect(loopback(port)).is_ok());

    let (mut client, keys) =
        (Client::tcp(loopback(port)).unwrap(), Vec::from_iter((100..300).map(|n| n.to_string())));
    for key in &keys {
        client.send(&[b"SET", key.as_bytes(), key.as_bytes()]);
        assert_eq!(client.reply(), "+OK");
    }
    client.send(&Vec::from_iter(
        ["MGET"].into_iter().chain(keys.iter().map(String::as_str)).map(str::as_bytes),
    ));
    assert_eq!(client.reply(), format!("*200 $3 {}", keys.join(" $3 ")));
    let [a, b] =
        shards.each_ref().map(|it| it.client().call("DBSIZE")[1..].parse::<u32>().unwrap());
    assert!(a > 0 && b > 0 && a + b == 200);
}
