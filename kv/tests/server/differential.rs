//! The same commands to this server and to Valkey, which must reply alike.

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::process::Server;

/// Command lines, in which a word in lower case stands for any of its [`choices`].
#[rustfmt::skip]
const SHAPES: &[&str] = &[
    "GET key", "GETDEL key", "GETSET key value", "GETEX key option", "GETEX key option option",
    "SET key value", "SET key value option", "SET key value option option option",
    "SETNX key value", "SETEX key time value", "PSETEX key time value", "DELIFEQ key value",
    "MGET key key key", "MSET key value key value", "MSETNX key value key value",
    "MSETEX index key value key value option", "MSETEX 2 key value key value option option",
    "APPEND key value", "STRLEN key", "SETRANGE key index value", "GETRANGE key index index",
    "LCS key key", "LCS key key lcs lcs", "INCR key", "DECR key", "INCRBY key value",
    "DECRBY key value", "INCRBYFLOAT key value", "INCRBYFLOAT F value", "DEL key F", "UNLINK key",
    "EXISTS key key", "TYPE key", "EXPIREAT key time when", "PEXPIREAT key time when when",
    "EXPIRE key 0 when", "PERSIST key", "SELECT index", "value key value",
];

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "key" => &["a", "b", "c", "''"],
        "value" => &[
            "''", "0", "-1", "17", "007", "+3", "' 1'", "1.5", "-.25", "3.", "1e3", "1e-20", "0x1f",
            "1e4000", "1e5000", "inf", "9223372036854775807", "-9223372036854775808", "abcabba",
            "cbabac", "\"a\\x00b\"",
        ],
        "index" => &["0", "1", "2", "5", "-1", "-3", "-100", "40", "x", "9223372036854775807"],
        // Nothing that could pass while the test runs, or that comes close to the present.
        "time" => &["0", "-5", "x", "50000000000000", "60000000000000", "9223372036854775000"],
        "option" => &[
            "", "NX", "xx", "GET", "KEEPTTL", "PERSIST", "IFEQ 17", "IFEQ", "EX 100000", "PX 0",
            "EX x", "EXAT 1", "PXAT 55000000000000", "PX 9223372036854775807",
        ],
        "when" => &["", "", "NX", "XX", "GT", "lt", "??"],
        "lcs" => &["", "LEN", "IDX", "idx WITHMATCHLEN", "MINMATCHLEN 2", "MINMATCHLEN"],
        _ => return None,
    })
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_random_commands_get_valkeys_replies() {
    let servers = [Server::start(""), Server::valkey()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    for (seed, hello) in [(1, "HELLO 2"), (2, "HELLO 3")] {
        let mut rng = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
        let mut pick = |from: &[&'static str]| from[rng.next_u32() as usize % from.len()];
        assert_eq!(ours.call(hello)[..2], theirs.call(hello)[..2]);
        for step in 0..20_000 {
            let words = pick(SHAPES).split(' ').map(|word| choices(word).map_or(word, &mut pick));
            let line = words.collect::<Vec<_>>().join(" ");
            assert_eq!(ours.call(&line), theirs.call(&line), "seed {seed}, step {step}: {line}");
        }
    }
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_commands_have_valkeys_arity_flags_and_keys() {
    let servers = [Server::start(""), Server::valkey()];
    let mut clients = servers.each_ref().map(Server::client);
    let names = clients[0].call("COMMAND LIST");
    for name in names.split(' ').skip(2).step_by(2) {
        let [ours, theirs] = clients.each_mut().map(|client| {
            let info = client.call(&format!("COMMAND INFO {name}"));
            // As far as the end of the ACL categories.
            let categories = info.find("+@").unwrap();
            info[..categories + info[categories..].find(" *").unwrap()].to_owned()
        });
        assert_eq!(ours, theirs);
    }
}
