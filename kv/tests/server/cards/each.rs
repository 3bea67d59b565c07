//! What holds on every card.

use std::process::Command;
use std::time::{Duration, Instant};

use rdma_kv::{Client as Caller, block_on};
use rdma_kv_benches::Process;

use super::*;
use crate::client::Client;
use crate::connections::pattern;
use crate::data::Crowd;
use crate::process::{assert_has, free_port};
use crate::rdma::device_ip;
use crate::replication::{PRIMARY, assert_identical, await_field, replica};

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn the_paths_that_suit_the_card_are_chosen_and_named() {
    let paths = match &*card() {
        "nvidia" => "windows,large_writes=in-place,reads=in-place,receives=shared,inline=220",
        "iwarp" => "domains,large_writes=copied,reads=copied,receives=1024,inline=96",
        _ => "domains,large_writes=copied,reads=copied,receives=64,inline=96",
    };
    let paths = format!("isolation={paths},ordering=relaxed");
    assert_has(&start("").client().call("INFO rdma"), &format!("rdma_paths_rxe0:{paths}"));
    let check = Command::new(BINARY).args(["--check", "--port", &free_port().to_string()]).output();
    assert_has(str::from_utf8(&check.unwrap().stdout).unwrap(), &format!("rxe0: {paths}"));
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn direct_transfers_make_no_blocking_call() {
    const LEN: usize = 64 << 10;
    for is_lasting in [true, false] {
        // Without windows, a call that has no lasting grant goes through the stream, and would have the
        // server's RX buffer grow whenever the guest is quick enough.
        let is_direct = is_lasting || has_windows();
        let server = start(if is_direct { "" } else { "--rdma-rx-size 1mb" });
        let counts = || [own_journal().len(), journal(server.id()).len()];
        let test = async {
            let (client, region) = (Caller::connect(&url(&server)).await.unwrap(), region(2 * LEN));
            let _grant = if is_lasting { Some(client.grant(&region).await.unwrap()) } else { None };
            let (mut before, mut found) = ([0; 2], vec![0; LEN]);
            for round in 0..120 {
                // By now the pools have grown.
                if round == 20 {
                    before = counts();
                }
                let value = &pattern(LEN + round)[round..];
                region.write(0, value);
                client.set_from("k", &region, ..LEN).await.unwrap();
                assert_eq!(client.get_into("k", &region, LEN..).await.unwrap(), Some(LEN));
                region.read(LEN, &mut found);
                assert!(found == value, "round {round}");
            }
            let more = [0, 1].map(|side| counts()[side] - before[side]);
            println!(
                "{}, lasting {is_lasting}: the client and the server made {more:?} more",
                card()
            );
            assert!(more.iter().all(|&more| more <= 4), "{:?}", &journal(server.id())[before[1]..]);
        };
        block_on(test).unwrap();
        let calls = server.client().call("INFO commandstats");
        assert_has(
            &calls,
            if is_direct { "cmdstat_getinto:calls=120," } else { "cmdstat_mget:calls=120," },
        );
    }
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn no_serving_thread_registers_or_deregisters() {
    let mut slow = Command::new(BINARY);
    slow.env("RDMA_KV_CARD_DELAY_MS", env::var("RDMA_KV_CARD_DELAY_MS").unwrap_or("50".into()));
    let server = start_as(slow, PRIMARY);
    let at_start = journal(server.id()).len();
    // One for each core.
    let bystanders = Crowd::start(&server, 2, |client, _| {
        let started = Instant::now();
        assert_eq!(client.call("PING"), "+PONG");
        let wait = started.elapsed();
        std::thread::sleep(Duration::from_millis(10));
        Some(wait)
    });

    // New connections on both cores, RX buffers that grow, a pool that grows, and then all that undone.
    for name in ["a", "b"] {
        let test = async {
            let (client, region) = (Caller::connect(&url(&server)).await.unwrap(), region(MIB / 4));
            let _grant = client.grant(&region).await.unwrap();
            for key in (0..4).map(|n| format!("{name}{n}")) {
                client.set(&key, pattern(100_000)).await.unwrap();
                assert!(client.get(&key).await.unwrap().unwrap() == pattern(100_000));
                client.set_from(&key, &region, ..).await.unwrap();
                client.get_into(&key, &region, ..).await.unwrap();
            }
        };
        block_on(test).unwrap();
    }
    let follower = replica("rdma", &server, "");
    await_field(&follower, "master_link_status", "up");
    drop(follower);
    let mut admin = server.client();
    admin.call("CLIENT KILL TYPE replica");
    admin.call("FLUSHALL");
    await_field(&server, "rdma_queue_pairs", "0");
    let mut waits = bystanders.stop();
    waits.sort();
    println!("{}: the longest waits were {:?}", card(), &waits[waits.len() - 3..]);

    let mut calls = journal(server.id()).split_off(at_start);
    calls.retain(|call| call.name.contains("reg_mr") || call.name == "alloc_mw");
    assert!(calls.len() > 10 && calls.iter().any(|call| call.name == "dereg_mr"), "{calls:?}");
    // The first core is the process's main thread.
    calls.retain(|call| ["rdma-kv-server", "rdma-kv-0", "rdma-kv-1"].contains(&&*call.thread));
    assert_eq!(calls, []);
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn the_store_is_not_registered_again_for_each_connection() {
    const VALUES: usize = 16;
    for trust in ["no", "yes"] {
        let server = start(&format!("--rdma-trust-clients {trust}"));
        let mut admin = server.client();
        admin.pipeline((0..VALUES).map(|n| format!("SETRANGE {n} {} x", MIB / 4 - 1)));
        let (mut clients, mut pinned) = (Vec::new(), Vec::new());
        for _ in 0..2 {
            let mut client = Client::rdma(on_device(server.port)).unwrap();
            for n in 0..VALUES {
                client.write(format!("GET {n}\r\n"));
                assert_eq!(client.bulk().len(), MIB / 4);
            }
            clients.push(client);
            pinned.push(admin.number("rdma_pinned_bytes") as usize);
        }
        // A second core's queues, or a connection's buffers for copies. The data is 4 MiB.
        assert!(pinned[1] - pinned[0] < 2 * MIB, "{pinned:?}");
        let is_copied = trust == "no" && !has_windows();
        let copied = admin.number("large_value_bytes_copied") as usize;
        assert_eq!(copied, if is_copied { 2 * VALUES * MIB / 4 } else { 0 });
    }
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn a_full_sync_is_read_from_the_table_in_its_own_traffic_class() {
    let primary = start(PRIMARY);
    crate::data::populate(&primary, 2);
    let replica = replica("rdma", &primary, "--repl-traffic-class 104 --rdma-traffic-class 8");
    await_field(&replica, "master_link_status", "up");
    assert_identical(&primary, &[&replica]);
    assert_eq!(primary.client().number("sync_by_read"), 1);
    assert_eq!(
        [&replica, &primary].map(|it| last(&journal(it.id()), "set_traffic_class")),
        [104; 2]
    );
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn the_self_test_passes() {
    let port = free_port().to_string();
    let run = |args: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rdma-kv-bench"));
        command.args(["--self-test", "-p", &port, "-a", "secret", "--traffic-class", "96"]);
        Process::spawn(command.args(["--poll-mode", "sleep"]).args(args), b"").unwrap()
    };
    let (waiting, testing) = (run(&[]), run(&["-h", &device_ip().to_string()]));
    let report = String::from_utf8(testing.output().unwrap()).unwrap();
    assert_eq!(report.lines().filter(|line| line.starts_with("pass  ")).count(), 14, "{report}");
    for part in ["rxe0 paths: isolation=", "other host: rdma_paths_rxe0:", "result: pass"] {
        assert_has(&report, part);
    }
    assert_has(str::from_utf8(&waiting.output().unwrap()).unwrap(), "result: pass");
}
