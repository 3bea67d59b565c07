//! Work in the background, beside clients that make it as fast as they can.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::client::Client;
use crate::data::{Crowd, grow};
use crate::process::{Server, eventually, loopback};
use crate::replication::{assert_identical, await_field, primary, replica};

fn set_megabyte(client: &mut Client, number: u64) -> Option<()> {
    let value = number.to_le_bytes().repeat(1 << 17);
    client.send(&[b"SET", format!("k{}", number % 20).as_bytes(), &value]);
    assert_eq!(client.reply(), "+OK");
    Some(())
}

#[test]
fn expiry_keeps_up_with_fifty_busy_clients() {
    let server = Server::start("--io-threads 1");
    // One command of many keys, so that it is the server that is busy, and not the clients.
    let crowd = Crowd::start(&server, 50, |client, number| {
        let pairs = String::from_iter((0..200).map(|n| format!("{number}:{n} v ")));
        assert_eq!(client.call(&format!("MSETEX 200 {pairs} PX 1")), ":1");
        Some(())
    });
    let mut client = server.client();
    let mut keys = || {
        let left: u64 = client.call("DBSIZE")[1..].parse().unwrap();
        (left, left + client.number("expired_keys"))
    };
    eventually("they have written plenty", || keys().1 > 2_000_000);
    let (left, written) = keys();
    crowd.stop();
    assert!(left < written / 4, "{left} of {written} keys are still there");
}

fn a_replica_keeps_up_with_large_values(transport: &str, megabytes: u64) {
    let source = primary(transport, "");
    let (follower, mut admin) = (replica(transport, &source, ""), source.client());
    admin.call("WAIT 1 0");
    let crowd = Crowd::start(&source, 16, set_megabyte);
    eventually("they have written plenty", || admin.number("master_repl_offset") > megabytes << 20);
    crowd.stop();
    let counts = ["client_output_buffer_limit_disconnections", "sync_full", "sync_partial_ok"];
    assert_eq!(counts.map(|field| admin.number(field)), [0, 1, 0]);
    assert_identical(&source, &[&follower]);
}

#[test]
fn a_replica_keeps_up_with_large_values_over_tcp() {
    a_replica_keeps_up_with_large_values("tcp", 1500);
}

#[test]
fn a_replica_keeps_up_with_large_values_over_shm() {
    a_replica_keeps_up_with_large_values("shm", 1500);
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn a_replica_keeps_up_with_large_values_over_rdma() {
    a_replica_keeps_up_with_large_values("rdma", 40);
}

#[test]
fn a_value_counts_once_against_a_replicas_limit() {
    let source = primary("tcp", "--client-output-buffer-limit replica 32mb 0 0");
    let (_follower, mut writer) = (replica("tcp", &source, ""), source.client());
    writer.call("WAIT 1 0");
    for command in [&b"SET"[..], b"PUBLISH"] {
        writer.send(&[command, b"k", &vec![7; 30 << 20]]);
        writer.reply();
        assert_eq!(writer.call("WAIT 1 0"), ":1");
    }
    assert_eq!(writer.number("client_output_buffer_limit_disconnections"), 0);
}

#[test]
fn the_backlog_shares_large_values_with_the_store() {
    let source = primary("tcp", "--repl-backlog-size 512mb");
    let follower = replica("tcp", &source, "--repl-backlog-size 512mb");
    let (mut writer, value) = (source.client(), vec![7; 1 << 20]);
    writer.call("WAIT 1 0");
    for number in 0..200 {
        writer.send(&[b"SET", format!("k{number}").as_bytes(), &value]);
        assert_eq!([writer.reply(), writer.call("WAIT 1 0")], ["+OK", ":1"]);
    }
    for server in [&source, &follower] {
        let [kept, resident] =
            ["repl_backlog_histlen", "used_memory_rss"].map(|it| server.client().number(it));
        assert!(kept > 200 << 20 && resident < 350 << 20, "{kept} kept in {resident}");
    }
}

#[test]
fn a_replica_resumes_from_a_backlog_that_is_larger_than_its_output_limit() {
    let source = primary("tcp", "--repl-backlog-size 512mb");
    let (follower, mut admin) = (replica("tcp", &source, ""), source.client());
    admin.call("WAIT 1 0");
    follower.signal(Signal::STOP);
    admin.call("CLIENT KILL TYPE replica");
    (0..300).for_each(|number| _ = set_megabyte(&mut admin, number));
    follower.signal(Signal::CONT);
    assert_eq!(admin.call("WAIT 1 30000"), ":1");
    assert_eq!(["sync_full", "sync_partial_ok"].map(|field| admin.number(field)), [1, 1]);
    assert_identical(&source, &[&follower]);
}

#[test]
fn a_replica_that_would_be_dropped_at_once_gets_a_full_sync_instead() {
    let limits = "--repl-backlog-size 64kb --client-output-buffer-limit replica 256kb 0 0";
    let source = primary("tcp", limits);
    let (follower, mut admin) = (replica("tcp", &source, ""), source.client());
    admin.call("WAIT 1 0");
    // The backlog keeps a value whole, so it has all that the replica lacks.
    set_megabyte(&mut admin, 0);
    await_field(&source, "sync_full", "2");
    assert_identical(&source, &[&follower]);
    assert_eq!(admin.number("sync_partial_ok"), 0);
}

#[test]
fn a_replica_pauses_between_links_that_break_at_once() {
    let source = primary("tcp", "");
    let follower = replica("tcp", &source, "");
    source.client().call("WAIT 1 0");
    let fickle = TcpListener::bind(loopback(0)).unwrap();
    follower.client().call(&format!("REPLICAOF 127.0.0.1 {}", fickle.local_addr().unwrap().port()));
    let started = Instant::now();
    for stream in fickle.incoming().take(6) {
        let mut stream = stream.unwrap();
        for line in BufReader::new(stream.try_clone().unwrap()).lines() {
            match &*line.unwrap() {
                "REPLCONF" => stream.write_all(b"+OK\r\n").unwrap(),
                "PSYNC" => {
                    stream.write_all(b"+CONTINUE\r\n").unwrap();
                    break;
                }
                _ => {}
            }
        }
    }
    assert!(started.elapsed() > Duration::from_secs(1));
}

#[test]
fn a_write_evicts_for_its_own_client_and_the_background_for_the_rest() {
    let server = Server::start("--maxmemory-policy allkeys-lru");
    let (mut debtor, mut bystander) = (server.client(), server.client());
    grow(&mut debtor, "MSET", "key:# value", 600_000);
    // The large value is then the last to go.
    thread::sleep(Duration::from_millis(2100));
    let limit = debtor.number("used_memory") + (1 << 20);
    debtor.call(&format!("CONFIG SET maxmemory {limit}"));
    debtor.call(&format!("SETRANGE big {} x", limit / 2));

    let replies = bystander.pipeline(["SET small v", "MULTI", "DBSIZE", "EXEC"]);
    let keys: u64 = replies[3]["*1 :".len()..].parse().unwrap();
    assert!(replies[0] == "+OK" && keys > 450_000, "{replies:?}");
    eventually("the rest has gone", || bystander.number("used_memory") <= limit);
    assert!(bystander.number("evicted_keys") > 200_000);
}

#[test]
fn clients_that_write_once_and_leave_cannot_outrun_eviction() {
    let server =
        Server::start("--maxmemory 30mb --maxmemory-policy allkeys-lru --proto-max-bulk-len 8mb");
    let mut admin = server.client();
    grow(&mut admin, "MSET", "key:# value", 600_000);
    thread::sleep(Duration::from_millis(2100));
    for number in 0..40 {
        assert_eq!(server.client().call(&format!("SETRANGE big{number} 8000000 x")), ":8000001");
        assert!(admin.number("used_memory") < 70 << 20);
    }
}
