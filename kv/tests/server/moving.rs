//! Moving data in and out: `MIGRATE`, `import-mode`, and a round trip through Valkey.

use std::fs;
use std::io::Read;
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use crate::client::Client;
use crate::data::{Crowd, Writers, contents, populate};
use crate::process::{Server, assert_has, eventually, loopback};
use crate::replication::{assert_identical, await_field, primary, replica};

/// Moves all of database 0, and returns the reply.
fn migrate_all(from: &Server, to: &Server, options: &str) -> String {
    let mut client = from.client();
    let keys = client.call("KEYS *");
    let keys = String::from_iter(keys.split(' ').skip(2).step_by(2).map(|key| format!(" '{key}'")));
    client
        .call(&format!("MIGRATE 127.0.0.1 {} '' 0 60000 {options} KEYS{keys}{keys} none", to.port))
}

fn every_type_moves_whole(source: &Server, target: &Server) {
    populate(source, 20);
    let mut client = source.client();
    client.pipeline(["PERSIST brief", "PERSIST hash3", "SELECT 15", "FLUSHDB", "SELECT 0"]);
    client.pipeline((0..600).map(|n| format!("SET k{n} v")));
    let mut expected = contents(source);
    expected.remove("functions");
    assert_eq!(migrate_all(source, target, "REPLACE"), "+OK");
    assert_eq!(contents(target), expected);
    assert_eq!(client.call("DBSIZE"), ":0");
}

#[test]
fn keys_move_with_their_lifetimes_and_replicas_lose_them_too() {
    let (source, target) = (primary("tcp", ""), Server::start(""));
    let (follower, mut client) = (replica("tcp", &source, ""), source.client());
    await_field(&follower, "master_link_status", "up");
    every_type_moves_whole(&source, &target);

    let migrate = |rest: &str| format!("MIGRATE 127.0.0.1 {} {rest}", target.port);
    let lines =
        ["SET a v EX 9000".into(), migrate("a 3 0 COPY"), "EXISTS a".into(), migrate("b 3 0")];
    assert_eq!(client.pipeline(lines), ["+OK", "+OK", ":1", "+NOKEY"]);
    assert_has(
        &target.client().pipeline(["SELECT 3", "PTTL a"])[1].replace(":9000000", ":89"),
        ":89",
    );
    assert_eq!(client.number("migrate_cached_sockets"), 1);
    // The connection that was kept is found to be dead, and the transaction goes on around it.
    target.client().call("CLIENT KILL TYPE normal");
    let lines = ["MULTI", "SET b 1", &migrate("b 3 0"), "INCR b", "EXEC"];
    assert_eq!(client.pipeline(lines)[4], "*3 +OK +OK :1");
    assert_identical(&source, &[&follower]);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_keys_migrate_to_valkey_and_from_it() {
    every_type_moves_whole(&Server::start(""), &Server::valkey());
    every_type_moves_whole(&Server::valkey(), &Server::start(""));
}

#[test]
fn a_key_stays_unless_the_target_has_taken_it() {
    let (source, target) = (Server::start(""), Server::start("--requirepass pw"));
    let (mut client, mut there) = (source.client(), target.client());
    there.pipeline(["AUTH pw", "SET b theirs"]);
    client.call("MSET a 1 b 2");
    assert_has(&migrate_all(&source, &target, "AUTH wrong"), "replied with error: WRONGPASS");
    let astray = format!("MIGRATE 127.0.0.1 {} a 99 0 AUTH pw", target.port);
    assert_has(&client.call(&astray), "DB index is out of range");
    assert_has(&migrate_all(&source, &target, "AUTH2 default pw"), "replied with error: BUSYKEY");
    assert_eq!(
        [client.call("MGET a b"), there.call("MGET a b")],
        ["*2 $-1 $1 2", "*2 $1 1 $6 theirs"]
    );

    for answer in ["", "+OK\r\n", "+OK\r\n+QUEUED\r\n", "HTTP/1.1 400\r\n"] {
        let listener = TcpListener::bind(loopback(0)).unwrap();
        let port = listener.local_addr().unwrap().port();
        let stranger = thread::spawn(move || {
            let mut link = Client::accepted(&listener);
            link.write(answer);
            drop(link.stream().read_to_end(&mut Vec::new()));
        });
        assert_has(&client.call(&format!("MIGRATE 127.0.0.1 {port} b 0 500")), "-IOERR");
        stranger.join().unwrap();
    }
    assert_has(&client.call(&format!("MIGRATE 127.0.0.1 {} b 1 100", source.port)), "-IOERR");
    assert_eq!(client.call("GET b"), "$1 2");
}

#[test]
fn no_write_falls_between_sending_a_key_and_deleting_it() {
    let (source, target) = (Server::start(""), Server::start(""));
    let (mut client, mut there, mut moved) = (source.client(), target.client(), 0);
    let writers = Crowd::start(&source, 4, |client, _| Some(client.call("INCR n")));
    let mut collect = || {
        client.call(&format!("MIGRATE 127.0.0.1 {} n 0 60000", target.port));
        moved += there.pipeline(["INCRBY n 0", "DEL n"])[0][1..].parse::<usize>().unwrap();
    };
    (0..200).for_each(|_| collect());
    let count = writers.stop().len();
    collect();
    assert_eq!(moved, count);
}

#[test]
fn during_an_import_keys_neither_expire_nor_are_evicted() {
    let server = Server::start("--maxmemory-policy allkeys-random");
    let (mut tool, mut other) = (server.client(), server.client());
    assert_eq!(tool.call("CLIENT IMPORT-SOURCE ON"), "-ERR Server is not in import mode");
    tool.pipeline(["CONFIG SET import-mode yes", "CLIENT IMPORT-SOURCE ON", "SET n 1 PXAT 1000"]);
    tool.pipeline(["HSET h f 1 g 1", "HPEXPIREAT h 1000 FIELDS 1 f"]);
    thread::sleep(Duration::from_millis(250));
    assert_eq!(other.pipeline(["GET n", "HGET h f", "DBSIZE"]), ["$-1", "$-1", ":2"]);
    assert_eq!(tool.pipeline(["INCR n", "PEXPIRETIME n", "HINCRBY h f 1"]), [":2", ":1000", ":2"]);
    other.write("BLPOP l 0\r\n");
    await_field(&server, "blocked_clients", "1");
    tool.pipeline(["MULTI", "RPUSH l x", "PEXPIREAT l 5", "EXEC", "DEL l", "RPUSH l y"]);
    assert_eq!(other.reply(), "*2 $1 l $1 y");
    assert_has(&tool.pipeline(["CONFIG SET maxmemory 1", "SET k v"])[1], "-OOM");
    tool.call("CONFIG SET maxmemory 0 import-mode no");
    eventually("they have expired", || other.pipeline(["DBSIZE", "HLEN h"]) == [":1", ":1"]);
}

/// Valkey's digest is a second opinion, which does not depend on how we read the data.
fn assert_same(first: &Server, last: &Server) {
    assert_eq!(contents(last), contents(first));
    assert_eq!(last.client().call("DEBUG DIGEST"), first.client().call("DEBUG DIGEST"));
}

const VALKEY: &str =
    "--enable-debug-command local --sanitize-dump-payload yes --repl-diskless-sync-delay 0";

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_every_type_goes_from_valkey_through_our_file_to_valkey() {
    let (first, folder) = (Server::valkey_with(VALKEY), tempfile::tempdir().unwrap());
    populate(&first, 2);
    first.client().call("SAVE");
    let (file, flags) =
        (folder.path().join("dump.rdb"), format!("--dir {}", folder.path().display()));
    fs::copy(first.dir.path().join("dump.rdb"), &file).unwrap();
    let ours = Server::start(&flags);
    fs::remove_file(&file).unwrap();
    assert_eq!(ours.client().call("SAVE"), "+OK");
    assert!(fs::read(&file).unwrap().starts_with(b"VALKEY080"));
    assert_same(&first, &Server::valkey_with(&format!("{VALKEY} {flags}")));

    for server in [&first, &ours] {
        server.client().pipeline(["DEL fields3 fields700", "SAVE"]);
    }
    assert!(fs::read(&file).unwrap().starts_with(b"REDIS0011"));
    assert_same(&first, &Server::valkey_with(&format!("{VALKEY} {flags}")));
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_every_type_goes_from_valkey_through_our_replica_to_valkey() {
    let first = Server::valkey_with(VALKEY);
    populate(&first, 2);
    let ours = replica("tcp", &first, "");
    await_field(&ours, "master_link_status", "up");
    let last = Server::valkey_with(&format!("{VALKEY} --replicaof 127.0.0.1 {}", ours.port));
    assert_identical(&first, &[&ours, &last]);
    assert_same(&first, &last);

    // Now as a stream of commands.
    first.client().pipeline(["FLUSHALL", "FUNCTION FLUSH"]);
    populate(&first, 2);
    drop(Writers::start(loopback(first.port)));
    assert_identical(&first, &[&ours, &last]);
    assert_same(&first, &last);
    assert_eq!([&first, &ours].map(|server| server.client().number("sync_full")), [1, 1]);
}
