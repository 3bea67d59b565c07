//! Windows that stop at 2 GiB, and queues that count against the locked-memory limit. What needs some
//! card's journal but no other trait is here too.

use rdma_kv::client::Error;
use rdma_kv::{Client as Caller, block_on};

use super::*;
use crate::client::Client;
use crate::connections::pattern;
use crate::process::{assert_has, eventually, free_port};
use crate::rdma::device_ip;

const GIB: usize = 1 << 30;

/// Root ignores the limit unless it gives up a capability.
fn limited(bytes: usize) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-ipc_lock", "prlimit", &format!("--memlock={bytes}"), BINARY]);
    command
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn direct_transfer_reaches_beyond_2_gib_of_a_region() {
    const LEN: usize = 100_000;
    let server = start("");
    let test = async {
        let patient = url(&server).parse::<rdma_kv::client::Options>().unwrap().timeout(None);
        let (client, region) =
            (Caller::connect_with(patient).await.unwrap(), region(2 * GIB + MIB));
        let (mut grant, mut found) = (None, vec![0; LEN]);
        for round in 0..2 {
            // Across each place where one window gives way to the next, and at the very end.
            let places = [0, GIB - LEN / 2, 2 * GIB - LEN / 2, region.len() - LEN];
            for (n, &from) in places.iter().enumerate() {
                let (value, to) =
                    (&pattern(LEN + n + 4 * round)[n + 4 * round..], places[(n + 1) % 4]);
                region.write(from, value);
                client.set_from("k", &region, from..from + LEN).await.unwrap();
                assert_eq!(client.get_into("k", &region, to..).await.unwrap(), Some(LEN));
                region.read(to, &mut found);
                assert!(found == value, "from {from} to {to}");
            }
            grant = Some(client.grant(&region).await.unwrap());
        }
        // It takes two keys, and so gets as far as the server's own limit.
        let Err(Error::Server(refusal)) = client.set_from("k", &region, ..).await else { panic!() };
        assert_has(&refusal, "proto-max-bulk-len");
        drop(grant);
    };
    block_on(test).unwrap();
    // All eight went directly. Half of their ranges reach into a second window.
    let calls = server.client().call("INFO commandstats");
    assert_has(&calls, "cmdstat_getinto:calls=4,");
    assert_has(&calls, "cmdstat_getintov:calls=4,");
}

fn every_core_serves(server: &Server, cores: usize) {
    let mut clients =
        Vec::from_iter((0..cores).map(|_| Client::rdma(on_device(server.port)).unwrap()));
    clients.iter_mut().for_each(|client| assert_eq!(client.call("PING"), "+PONG"));
    assert_eq!(clients[0].info("clients_per_core"), vec!["1"; cores].join(","));
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn eight_cores_fit_in_a_limit_of_8_mib() {
    every_core_serves(&start_as(limited(8 * MIB), "--io-threads 8"), 8);
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn a_limit_that_is_too_low_is_answered_with_one_that_would_do() {
    let flags = format!("--rdma-bind {} --io-threads 4", device_ip());
    let complaint = Server::spawn(limited(64 << 10), &flags).failed();
    assert_has(&complaint, "the locked-memory limit is 64 KiB");
    let needed = complaint.split_once("at least ").unwrap().1.split_once(" MiB").unwrap().0;
    every_core_serves(&start_as(limited(needed.parse::<usize>().unwrap() * MIB), &flags), 4);
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn with_cap_ipc_lock_the_limit_does_not_count() {
    let mut privileged = Command::new("prlimit");
    privileged.args(["--memlock=65536", BINARY]);
    let server = start_as(privileged, "");
    let mut client = Client::rdma(on_device(server.port)).unwrap();
    client.call(&format!("SETRANGE k {} x", MIB - 1));
    client.write("GET k\r\n");
    assert_eq!(client.bulk().len(), MIB);
    assert_eq!(
        ["large_value_bytes_copied", "rdma_pinned_limit"].map(|it| client.info(it)),
        ["0", "-1"]
    );
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn each_end_may_choose_its_traffic_class() {
    let server = start("");
    let classes = |query: &str| {
        let test = async {
            let client = Caller::connect(&format!("{}{query}", url(&server))).await.unwrap();
            let region = region(MIB);
            // Reads need more of the queue pair's settings to be right than the stream does.
            client.set_from("k", &region, ..).await.unwrap();
            client.get_into("k", &region, ..).await.unwrap();
        };
        block_on(test).unwrap();
        [own_journal(), journal(server.id())].map(|calls| last(&calls, "set_traffic_class"))
    };
    assert_eq!([classes(""), classes("?traffic-class=106")], [[0, 0], [106, 106]]);
    assert_eq!(server.client().call("CONFIG SET rdma-traffic-class 184"), "+OK");
    assert_eq!([classes(""), classes("?traffic-class=106")], [[0, 184], [106, 184]]);
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn values_have_relaxed_ordering_and_rx_buffers_do_not() {
    const RX: usize = 100 << 10;
    let server = start(&format!("--rdma-rx-size {RX}"));
    let mut client = Client::rdma(on_device(server.port)).unwrap();
    client.call(&format!("SETRANGE k {} x", MIB - 1));
    client.write("GET k\r\n");
    client.bulk();
    let calls = journal(server.id());
    assert_eq!([last(&calls, "reg_mr"), last(&calls, "reg_mr_relaxed")], [RX, MIB]);
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn the_reads_of_a_batch_or_a_long_value_are_posted_together() {
    let server = start("--io-threads 1");
    let mut admin = server.client();
    // The requests that have shared a call to the device with another.
    let mut joined = || {
        let row = admin.call("INFO cores");
        let cell = |name| {
            row.split([',', '\r']).find_map(|it| it.strip_prefix(name)).unwrap().parse::<u64>()
        };
        cell("posts=").unwrap() - cell("post_batches=").unwrap()
    };
    let test = async {
        let (client, region) = (Caller::connect(&url(&server)).await.unwrap(), region(4 * MIB));
        let batch = (0..8).map(|n| (n, &region, n * 1000..(n + 1) * 1000));
        let before = joined();
        client.mset_from(batch).await.unwrap();
        let after_batch = joined();
        client.set_from("long", &region, ..).await.unwrap();
        assert!(after_batch - before >= 7 && joined() - after_batch >= 3);
    };
    block_on(test).unwrap();
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn a_pool_that_grows_is_registered_ahead_of_need() {
    let server = start("--io-threads 1");
    let segments = || {
        journal(server.id())
            .iter()
            .filter(|it| it.name == "reg_mr_relaxed" && it.number == 2 * MIB)
            .count()
    };
    let mut client = Client::rdma(on_device(server.port)).unwrap();
    // Each value has a segment to itself. Only the third is ever sent.
    let grow = |n| format!("SETRANGE {n} {} x", 2 * MIB - 1);
    client.pipeline((0..3).map(grow));
    client.write("GET 2\r\n");
    client.bulk();
    assert_eq!(segments(), 1);
    client.call(&grow(3));
    eventually("the next value has its memory already", || segments() == 2);
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn the_self_test_leaves_a_real_server_alone() {
    let server = start(&format!("--rdma-port {}", free_port()));
    let port = server.client().setting("rdma-port");
    let mut command = Command::new(env!("CARGO_BIN_EXE_rdma-kv-bench"));
    let output = command
        .args(["--self-test", "-h", &device_ip().to_string(), "-p", &port])
        .output()
        .unwrap();
    assert_has(str::from_utf8(&output.stderr).unwrap(), "is a real server");
    assert_eq!((output.status.code(), server.client().call("DBSIZE")), (Some(1), ":0".into()));
}
