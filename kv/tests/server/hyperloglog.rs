//! HyperLogLog: its bytes, and `PFCOUNT` as a read that may write.

use crate::client::Client;
use crate::data::{Crowd, grow, populate};
use crate::process::{Server, assert_has, eventually};
use crate::replication::{assert_identical, await_field, primary, replica};

const DAMAGED: &str = "-INVALIDOBJ Corrupted HLL object detected";

fn bytes(client: &mut Client, key: &str) -> Vec<u8> {
    client.send(&[b"GET", key.as_bytes()]);
    client.bulk()
}

/// Commands that take three sketches through both forms, again and again.
fn commands(seed: u64, count: usize) -> impl Iterator<Item = String> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(move |_| {
        let [key, other] = [(); 2].map(|()| random.u8(..3));
        match random.u8(..40) {
            0 => format!("UNLINK h{key}"),
            1 => format!("PFMERGE h{key} h{other}"),
            2..5 => format!("PFCOUNT h{key} h{other}"),
            5..15 => format!("PFCOUNT h{key}"),
            _ => {
                let count = random.choice([1, 1, 10, 400]).unwrap();
                let elements =
                    (0..count).map(|_| format!(" {}", random.u64(..) >> random.u8(..64)));
                format!("PFADD h{key}{}", String::from_iter(elements))
            }
        }
    })
}

#[track_caller]
fn assert_same_bytes(a: &mut Client, b: &mut Client, after: &str) {
    for key in ["h0", "h1", "h2"] {
        let len = a.call(&format!("STRLEN {key}"));
        assert_eq!(b.call(&format!("STRLEN {key}")), len, "{key} after {after:.60}");
        assert!(len == ":0" || bytes(a, key) == bytes(b, key), "{key} after {after:.60}");
    }
}

fn assert_follows(source: &Server, follower: &Server) {
    await_field(follower, "master_link_status", "up");
    let (mut client, mut reader) = (source.client(), follower.client());
    for line in commands(7, 150) {
        assert!(!client.call(&line).starts_with('-'), "{line}");
        assert_eq!(client.call("WAIT 1 0"), ":1");
        assert_same_bytes(&mut client, &mut reader, &line);
    }
    assert_eq!(client.number("sync_full"), 1);
}

#[test]
fn a_sketch_is_a_string_that_counts_within_two_percent() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.pipeline(["PFADD h", "PFADD h", "EXPIRE h 1000"]), [":1", ":0", ":1"]);
    assert_eq!(bytes(&mut client, "h"), b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff");
    assert_eq!(client.pipeline(["PFADD h a b c", "PFADD h b", "PFCOUNT h"]), [":1", ":0", ":3"]);
    assert_eq!(
        bytes(&mut client, "h"),
        b"HYLL\x01\0\0\0\x03\0\0\0\0\0\0\0`\xf3\x80P\xb1\x84K\xfb\x80BZ"
    );

    grow(&mut client, "PFADD h", "#", 30_000);
    grow(&mut client, "PFADD other", "#0", 23_000);
    assert_eq!(client.pipeline(["STRLEN h", "PFDEBUG ENCODING h"]), [":12304", "+dense"]);
    let union = client.call("PFCOUNT h missing other");
    assert!(union[1..].parse::<u32>().unwrap().abs_diff(50_000) < 1000, "{union}");
    assert_eq!(
        client.pipeline(["PFMERGE h other", "PFCOUNT h", "PERSIST h"]),
        ["+OK", &union, ":1"]
    );
    assert_eq!(client.call("PFSELFTEST"), "+OK");
}

#[test]
fn a_forged_sketch_is_refused_and_left_alone() {
    let server = Server::start("--hll-sparse-max-bytes 0");
    let mut client = server.client();
    let header = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80";
    for body in [vec![], vec![0x7f], b"\x7f\xff\x80".into(), b"\x7f\xff\x3f".repeat(1 << 20)] {
        let forged = [header, &body[..]].concat();
        client.send(&[b"SET", b"h", &forged]);
        assert_eq!(client.reply(), "+OK");
        for line in ["PFADD h a", "PFCOUNT h", "PFCOUNT h h", "PFMERGE new h", "PFDEBUG GETREG h"] {
            assert_eq!(client.call(line), DAMAGED, "{line}");
        }
        assert!(bytes(&mut client, "h") == forged && client.call("DBSIZE") == ":1");
    }
    client.call("SETBIT h 39 0");
    assert_has(&client.call("PFADD h a"), "-WRONGTYPE Key is not a valid HyperLogLog");
}

#[test]
fn only_a_count_that_is_cached_anew_spoils_a_watch() {
    let server = Server::start("");
    let (mut client, mut watcher, mut waiter) = (server.client(), server.client(), server.client());
    waiter.write("BLMOVE h elsewhere LEFT LEFT 0\r\n");
    await_field(&server, "blocked_clients", "1");
    client.call("PFADD h a");
    for (line, outcome) in
        [("PFCOUNT h h", "*0"), ("PFCOUNT h", "*-1"), ("PFCOUNT h", "*0"), ("PFADD h a", "*0")]
    {
        watcher.call("WATCH h");
        assert!(client.call(line).starts_with(':'));
        assert_eq!(watcher.pipeline(["MULTI", "EXEC"])[1], outcome, "{line}");
    }
    client.pipeline(["DEL h", "RPUSH h x"]);
    assert_eq!(waiter.reply(), "$1 x");
}

#[test]
fn a_count_waits_for_a_pause_of_writes_to_end() {
    let server = Server::start("");
    let (mut client, mut admin) = (server.client(), server.client());
    client.call("PFADD h a b");
    let before = bytes(&mut client, "h");
    admin.call("CLIENT PAUSE 100000 WRITE");
    client.write("PFCOUNT h\r\n");
    eventually("it waits", || admin.number("blocked_clients") == 1);
    assert_eq!(bytes(&mut admin, "h"), before);
    admin.call("CLIENT UNPAUSE");
    assert_eq!(client.reply(), ":2");
}

#[test]
fn a_command_is_one_use_of_its_key() {
    let server =
        Server::start("--maxmemory-policy allkeys-lfu --lfu-log-factor 0 --lfu-decay-time 0");
    let lines =
        ["PFADD h", "PFADD h a", "PFCOUNT h", "PFMERGE h", "PFDEBUG TODENSE h", "PFADD h b"];
    let mut client = server.client();
    for (uses, line) in (5..).zip(lines) {
        assert_eq!(client.pipeline([line, "OBJECT FREQ h"])[1], format!(":{uses}"), "{line}");
    }
}

#[test]
fn a_replica_has_its_primarys_bytes_though_it_counts_and_would_stay_sparse() {
    let source = primary("tcp", "");
    let follower = replica("tcp", &source, "--hll-sparse-max-bytes 16000");
    assert_follows(&source, &follower);
    let (mut client, mut reader) = (source.client(), follower.client());
    client.pipeline(["DEL h0", "PFADD h0 a b", "WAIT 1 0"]);
    assert_eq!(reader.call("PFCOUNT h0"), ":2");
    assert_same_bytes(&mut client, &mut reader, "a count on the replica");
}

#[test]
fn a_replica_that_syncs_during_adds_and_counts_gets_the_same_bytes() {
    let source = primary("tcp", "");
    populate(&source, 3);
    let crowd = Crowd::start(&source, 2, |client, n| {
        let replies = client.pipeline(commands(n, 5));
        assert!(replies.iter().all(|reply| !reply.starts_with('-')), "{replies:?}");
        Some(())
    });
    let follower = replica("tcp", &source, "");
    await_field(&follower, "master_link_status", "up");
    assert!(!crowd.stop().is_empty());
    assert_identical(&source, &[&follower]);
    assert_same_bytes(&mut source.client(), &mut follower.client(), "a full sync");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_sketches_replicate_to_and_from_valkey() {
    let source = primary("tcp", "");
    let flags = format!("--hll-sparse-max-bytes 16000 --replicaof 127.0.0.1 {}", source.port);
    assert_follows(&source, &Server::valkey_with(&flags));
    let source = Server::valkey_with("--repl-diskless-sync-delay 0");
    assert_follows(&source, &replica("tcp", &source, ""));
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_sketches_have_valkeys_bytes() {
    let servers = [Server::start(""), Server::valkey()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    // The last limit keeps sketches sparse until they are crowded, and their runs have to be joined.
    for (seed, limit) in (0..).zip([0, 200, 3000, 30_000]) {
        let setup = ["FLUSHALL".into(), format!("CONFIG SET hll-sparse-max-bytes {limit}")];
        let dumps = ["DECODE h0", "GETREG h1", "TODENSE h2"].map(|it| format!("PFDEBUG {it}"));
        for line in setup.into_iter().chain(commands(seed, 400)).chain(dumps) {
            assert_eq!(ours.call(&line), theirs.call(&line), "{line:.60}");
            assert_same_bytes(&mut ours, &mut theirs, &line);
        }
    }
}
