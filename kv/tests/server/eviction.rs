//! `maxmemory`.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use crate::client::Client;
use crate::process::{Server, assert_has, eventually};

/// Sets keys to 1,000 bytes each, and returns how many writes were refused.
fn fill(client: &mut Client, prefix: &str, keys: Range<u32>, options: &str) -> usize {
    let value = "v".repeat(1000);
    client.write(String::from_iter(
        keys.clone().map(|n| format!("SET {prefix}{n} {value} {options}\r\n")),
    ));
    keys.filter(|_| client.reply().starts_with("-OOM")).count()
}

fn survivors(client: &mut Client, prefix: &str) -> u32 {
    client.call(&format!("KEYS {prefix}*"))[1..].split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn each_policy_keeps_to_the_limit_and_to_its_keys() {
    for policy in ["lru", "lfu", "random", "ttl"] {
        for scope in
            ["allkeys", "volatile"].into_iter().filter(|&it| (it, policy) != ("allkeys", "ttl"))
        {
            let server =
                Server::start(&format!("--maxmemory 4mb --maxmemory-policy {scope}-{policy}"));
            let mut client = server.client();
            assert_eq!(
                fill(&mut client, "kept", 0..500, "") + fill(&mut client, "k:", 0..8000, "EX 9000"),
                0
            );
            assert!(client.number("used_memory_dataset") < 4 << 20, "{scope}-{policy}");
            assert!(client.number("evicted_keys") > 4000 && survivors(&mut client, "k") > 2000);
            assert_eq!(
                survivors(&mut client, "kept") == 500,
                scope == "volatile",
                "{scope}-{policy}"
            );
            assert_eq!(fill(&mut client, "more", 0..5000, "") > 0, scope == "volatile");
        }
    }
}

#[test]
fn the_keys_that_a_policy_favours_survive() {
    for (policy, options) in
        [("allkeys-lru", ""), ("allkeys-lfu", ""), ("volatile-ttl", "EX 90000")]
    {
        let server = Server::start(&format!("--maxmemory 8mb --maxmemory-policy {policy}"));
        let mut client = server.client();
        fill(&mut client, "hot", 0..500, options);
        fill(&mut client, "cold", 0..5000, "EX 9000");
        if policy == "allkeys-lru" {
            eventually("the clock has moved on", || {
                client.call("OBJECT IDLETIME cold4999") != ":0"
            });
        }
        client.write(String::from_iter((0..5000).map(|n| format!("STRLEN hot{}\r\n", n % 500))));
        (0..5000).for_each(|_| drop(client.reply()));
        fill(&mut client, "new", 0..3000, "EX 50000");
        assert!(
            survivors(&mut client, "hot") > 490 && survivors(&mut client, "cold") < 4700,
            "{policy}"
        );
    }
}

#[test]
fn among_a_few_huge_values_the_oldest_goes() {
    let server = Server::start("--maxmemory 48mb --maxmemory-policy allkeys-lru");
    let mut client = server.client();
    client.call("SETRANGE old 8000000 x");
    eventually("the clock has moved on", || client.call("OBJECT IDLETIME old") != ":0");
    (0..6).for_each(|n| drop(client.call(&format!("SETRANGE new{n} 8000000 x"))));
    client.call("SET small v");
    assert_eq!([survivors(&mut client, "old"), survivors(&mut client, "new")], [0, 6]);
}

#[test]
fn without_eviction_only_growth_is_refused() {
    let server = Server::start("--maxmemory 2mb");
    let mut client = server.client();
    assert!(fill(&mut client, "k", 0..3000, "") > 1000);
    client.call("CONFIG SET maxmemory 1mb");
    assert_eq!([client.call("STRLEN k0"), client.call("DEL k0")], [":1000", ":1"]);
    client.call("MULTI");
    assert_has(&client.call("SET a b"), "-OOM command not allowed");
    assert_has(&client.call("EXEC"), "-EXECABORT");
    client.call("FLUSHALL");
    assert_eq!(client.call("SET a b"), "+OK");
}

#[test]
fn a_lower_limit_takes_effect_with_no_write() {
    let server = Server::start("--maxmemory-policy allkeys-random");
    let mut client = server.client();
    fill(&mut client, "k", 0..20_000, "");
    client.call("CONFIG SET maxmemory 2mb");
    eventually("memory is within the limit", || {
        thread::sleep(Duration::from_millis(50));
        client.number("used_memory_dataset") < 2 << 20
    });
}

fn lease(client: &mut Client, prefix: &str, count: u32, millis: u32) -> String {
    let keys = String::from_iter((0..count).map(|n| format!("{prefix}{n} ")));
    client.call(&format!("MEXISTS {count} {keys}LEASE {millis}"))
}

#[test]
fn a_lease_keeps_its_keys_until_it_ends() {
    for policy in ["allkeys-random", "allkeys-lfu", "volatile-ttl"] {
        let server = Server::start(&format!("--maxmemory 4mb --maxmemory-policy {policy}"));
        let mut client = server.client();
        fill(&mut client, "long", 0..500, "EX 100");
        fill(&mut client, "short", 0..500, "EX 100");
        lease(&mut client, "long", 500, 30_000);
        lease(&mut client, "short", 500, 1);
        // A shorter lease takes nothing from a longer one.
        lease(&mut client, "long", 500, 1);
        eventually("the short ones are forgotten", || client.number("leased_keys") == 500);
        assert_eq!(fill(&mut client, "k:", 0..12_000, "EX 9000"), 0);
        assert_eq!(survivors(&mut client, "long"), 500, "{policy}");
        assert!(policy == "allkeys-lfu" || survivors(&mut client, "short") < 250, "{policy}");
    }
}

#[test]
fn leases_never_take_the_room_that_writes_need() {
    let server = Server::start("--maxmemory 4mb --maxmemory-policy allkeys-random");
    let mut client = server.client();
    fill(&mut client, "all", 0..3000, "");
    assert!(!lease(&mut client, "all", 3000, 30_000).contains(":0"));
    let leased = client.number("leased_keys");
    assert!((1800..=2048).contains(&leased) && client.number("refused_leases") == 3000 - leased);
    assert_eq!(fill(&mut client, "k:", 0..12_000, ""), 0);
    assert!(u64::from(survivors(&mut client, "all")) >= leased);

    // Nor do many small keys hide the few large ones that could go.
    client.call("FLUSHALL");
    client.pipeline((0..2000).map(|n| format!("SET all{n} v")));
    lease(&mut client, "all", 2000, 30_000);
    for n in 0..30 {
        assert_eq!(client.call(&format!("SETRANGE large{n} 999999 x")), ":1000000");
    }
    assert_eq!(survivors(&mut client, "all"), 2000);
}

#[test]
fn a_leased_key_goes_if_a_write_would_otherwise_fail() {
    let server = Server::start("--maxmemory 4mb --maxmemory-policy volatile-lru");
    let mut client = server.client();
    fill(&mut client, "leased", 0..1500, "EX 9000");
    lease(&mut client, "leased", 1500, 30_000);
    assert_eq!(fill(&mut client, "kept", 0..3000, ""), 0);
    assert!(survivors(&mut client, "leased") < 1500);
}

#[test]
fn mexists_answers_for_each_key_and_names_a_mistake() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["SET a 1", "RPUSH l x"]);
    assert_eq!(client.call("MEXISTS 4 a none l a"), "*4 :1 :0 :1 :1");
    assert_eq!(client.call("MEXISTS 2 none lease lease 10"), "*2 :0 :0");
    assert_eq!(client.number("leased_keys"), 0);
    for (line, cause) in [
        ("MEXISTS 0 a", "numkeys"),
        ("MEXISTS 2 a", "syntax"),
        ("MEXISTS 9223372036854775807 a", "syntax"),
        ("MEXISTS 1 a LEASE", "syntax"),
        ("MEXISTS 1 a LEASE 0", "between 1 and 30000"),
        ("MEXISTS 1 a LEASE 30001", "between 1 and 30000"),
    ] {
        assert_has(&client.call(line), cause);
    }
}
