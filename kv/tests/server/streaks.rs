//! Pipelined calls of one command take a path of their own, which must show in nothing but speed.

use crate::client::Client;
use crate::process::{Server, assert_has, eventually};

fn pipeline(client: &mut Client, lines: &[String]) -> Vec<String> {
    client.write(String::from_iter(lines.iter().map(|line| format!("{line}\r\n"))));
    lines.iter().map(|_| client.reply()).collect()
}

/// Runs of one command, with wrong types, wrong arities, and replies long enough to end a turn.
fn script(seed: u64) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let long = format!("SET KEY {}", "v".repeat(15_000));
    let commands = [
        "GET KEY",
        "GET KEY",
        "SET KEY 7",
        "SET KEY 8 NX",
        "SET KEY 9 EX 0",
        &long,
        "INCR KEY",
        "RPUSH KEY a",
        "LPOP KEY",
        "HSET KEY f v",
        "GETDEL KEY",
        "EXISTS KEY",
        "EXISTS KEY KEY",
        "MGET KEY",
        "SELECT 1",
        "SELECT 0",
    ];
    let mut lines = Vec::new();
    for _ in 0..150 {
        let command = random.choice(commands).unwrap();
        for _ in 0..random.usize(1..45) {
            let line = command.replace("KEY", &format!("key:{}", random.u8(..30)));
            lines.push(if random.u8(..40) == 0 { "GET a b".into() } else { line });
        }
    }
    lines
}

#[test]
fn replies_and_counts_are_those_of_calls_made_one_by_one() {
    for (seed, prefetch) in [(1, 128), (2, 11), (3, 0)] {
        let lines = script(seed);
        let outcome = |depth| {
            let server = Server::start(&format!("--prefetch-batch-max-size {prefetch}"));
            let mut client = server.client();
            let mut seen =
                Vec::from_iter(lines.chunks(depth).flat_map(|it| pipeline(&mut client, it)));
            for field in [
                "keyspace_hits",
                "keyspace_misses",
                "total_error_replies",
                "rdb_changes_since_last_save",
            ] {
                seen.push(client.info(field));
            }
            let stats = client.call("INFO commandstats");
            let counts = stats.split(['\n', ',']).filter(|field| field.contains("calls="));
            seen.extend(counts.map(String::from));
            seen
        };
        let (alone, pipelined) = (outcome(1), outcome(200));
        assert_eq!(alone.len(), pipelined.len(), "seed {seed}");
        let differing = alone.iter().zip(&pipelined).position(|(a, b)| a != b);
        assert_eq!(differing, None, "seed {seed}");
    }
}

#[test]
fn replies_that_are_turned_off_stay_off() {
    let server = Server::start("");
    let mut client = server.client();
    client.write("CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nINCR n\r\n");
    client.write("CLIENT REPLY OFF\r\nINCR n\r\nINCR n\r\nCLIENT REPLY ON\r\nINCR n\r\n");
    assert_eq!([(); 4].map(|()| client.reply()), [":2", ":3", "+OK", ":6"]);
}

#[test]
fn each_push_serves_a_blocked_client_before_the_next() {
    let server = Server::start("");
    let (mut waiter, mut client) = (server.client(), server.client());
    waiter.write("BRPOP list 0\r\n");
    eventually("it blocks", || client.info("blocked_clients") == "1");
    let lines = ["RPUSH list a", "RPUSH list b", "RPUSH list c"].map(String::from);
    assert_eq!(pipeline(&mut client, &lines), [":1", ":1", ":2"]);
    assert!(waiter.reply().ends_with("$1 a"));
}

#[test]
fn a_strict_slow_log_has_every_call() {
    let server = Server::start("--slowlog-log-slower-than 0");
    let mut client = server.client();
    pipeline(&mut client, &["GET a", "GET b", "GET c"].map(String::from));
    let log = client.call("SLOWLOG GET");
    ["GET $1 a", "GET $1 b", "GET $1 c"].into_iter().for_each(|call| assert_has(&log, call));
}
