//! `DUMP` and `RESTORE`.

use std::fmt::Write as _;

use crate::client::Client;
use crate::process::{Server, assert_has, eventually};

/// Commands and their replies. `GOOD` is a sound payload, `FLIPPED` has a wrong checksum, and `EMPTY`
/// is a set with no members.
const SCRIPT: &[(&str, &str)] = &[
    ("DUMP k", "$-1"),
    ("RESTORE k 0 GOOD", "+OK"),
    ("GET k", "$5 value"),
    ("TTL k", ":-1"),
    ("RESTORE k x FLIPPED", "-BUSYKEY Target key name already exists."),
    ("RESTORE k x FLIPPED REPLACE", "-ERR value is not an integer or out of range"),
    ("RESTORE k -1 FLIPPED REPLACE", "-ERR Invalid TTL value, must be >= 0"),
    ("RESTORE k 0 FLIPPED REPLACE", "-ERR DUMP payload version or checksum are wrong"),
    ("RESTORE k 0 short REPLACE", "-ERR DUMP payload version or checksum are wrong"),
    ("RESTORE k 0 EMPTY REPLACE", "-ERR Bad data format"),
    ("RESTORE k 0 GOOD other", "-ERR syntax error"),
    ("RESTORE k 0 GOOD IDLETIME", "-ERR syntax error"),
    ("RESTORE k 0 GOOD IDLETIME 1 FREQ 1", "-ERR syntax error"),
    ("RESTORE k 0 GOOD FREQ 1 IDLETIME 1", "-ERR syntax error"),
    ("RESTORE k 0 GOOD FREQ x", "-ERR value is not an integer or out of range"),
    ("RESTORE k 0 GOOD IDLETIME -1", "-ERR Invalid IDLETIME value, must be >= 0"),
    ("RESTORE k 0 GOOD FREQ 256", "-ERR Invalid FREQ value, must be >= 0 and <= 255"),
    ("GET k", "$5 value"),
    ("RESTORE k 55000000000000 GOOD absttl replace", "+OK"),
    ("PEXPIRETIME k", ":55000000000000"),
    ("RESTORE k 0 GOOD REPLACE ABSTTL", "+OK"),
    ("TTL k", ":-1"),
    ("RESTORE k 1 GOOD REPLACE ABSTTL", "+OK"),
    ("DBSIZE", ":0"),
    ("CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 0", "+OK"),
    ("RESTORE k 0 GOOD FREQ 200", "+OK"),
    ("OBJECT FREQ k", ":200"),
    ("RESTORE k 0 GOOD REPLACE IDLETIME 1000", "+OK"),
    ("OBJECT FREQ k", ":5"),
    ("CONFIG SET maxmemory-policy allkeys-lru", "+OK"),
];

/// A key's payload, quoted for an inline command.
pub(crate) fn dump(client: &mut Client, key: &str) -> String {
    client.send(&[b"DUMP", key.as_bytes()]);
    quote(&client.bulk())
}

pub(crate) fn quote(bytes: &[u8]) -> String {
    let mut text = String::new();
    bytes.iter().for_each(|byte| write!(text, "\\x{byte:02x}").unwrap());
    format!("\"{text}\"")
}

/// A payload with a sound trailer.
fn seal(body: &[u8], version: u16) -> String {
    let summed = [body, &version.to_le_bytes()].concat();
    let checksum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &summed);
    quote(&[&summed[..], &checksum.to_le_bytes()].concat())
}

fn follows_the_script(server: &Server) {
    let (mut client, good) = (server.client(), seal(b"\x00\x05value", 11));
    let (flipped, empty) = (good.replacen("x76", "x77", 1), seal(b"\x02\x00", 11));
    for (line, reply) in SCRIPT {
        let sent =
            line.replace("GOOD", &good).replace("FLIPPED", &flipped).replace("EMPTY", &empty);
        assert_eq!(client.call(&sent), *reply, "{line}");
    }
    for version in [0, 12, 79, 81] {
        let reply = client.call(&format!("RESTORE new 0 {}", seal(b"\x00\x00", version)));
        assert_has(&reply, "version or checksum");
    }

    assert_eq!(client.call(&format!("RESTORE k 900000 {good} REPLACE IDLETIME 1000")), "+OK");
    let mut number = |line| client.call(line)[1..].parse::<u32>().unwrap();
    assert!((1000..1100).contains(&number("OBJECT IDLETIME k")));
    assert!((800..=900).contains(&number("TTL k")));

    let (mut listener, mut waiter) = (server.client(), server.client());
    client.call("RPUSH list a");
    client.call("CONFIG SET notify-keyspace-events Kg");
    listener.call("SUBSCRIBE __keyspace@0__:k");
    let list = dump(&mut client, "list");
    client.call(&format!("RESTORE k 0 {list} REPLACE"));
    assert!(listener.reply().ends_with(" restore"));
    client.call(&format!("RESTORE k 1 {list} REPLACE ABSTTL"));
    assert!(listener.reply().ends_with(" del"));

    waiter.write("BLPOP k 0\r\n");
    eventually("it blocks", || client.info("blocked_clients") == "1");
    client.call(&format!("RESTORE k 0 {list}"));
    assert_eq!(waiter.reply(), "*2 $1 k $1 a");
}

#[test]
fn restore_follows_its_options() {
    follows_the_script(&Server::start(""));
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_follows_the_same_script() {
    follows_the_script(&Server::valkey());
}

#[test]
fn restore_takes_one_whole_value_of_a_type_that_we_have() {
    let server = Server::start("");
    let restore = |body| server.client().call(&format!("RESTORE k 0 {}", seal(body, 80)));
    assert_eq!(restore(b"\x07"), "-ERR Bad data format: this server does not support modules");
    for body in [&b""[..], b"\x00\x02a", b"\x00\x01ab", b"\x64"] {
        assert_eq!(restore(body), "-ERR Bad data format");
    }
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_values_go_from_valkey_to_us_and_back() {
    let servers = [Server::start(""), Server::valkey()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    for (write, read) in [
        ("SETRANGE k 100 text", "GET k"),
        ("HSET k b 1 a two", "HGETALL k"),
        ("HSETEX k PXAT 55000000000000 FIELDS 1 a 1", "HPEXPIRETIME k FIELDS 2 a b"),
        ("RPUSH k b 1 a b", "LRANGE k 0 -1"),
        ("SADD k 70000 -1 5", "SMEMBERS k"),
        ("SADD k b 2 1 a", "SMEMBERS k"),
        ("ZADD k 0.1 a -inf b 3 c", "ZRANGE k 0 -1 WITHSCORES"),
    ] {
        theirs.call(write);
        let expected = theirs.call(read);
        assert_eq!(ours.call(&format!("RESTORE k 0 {} REPLACE", dump(&mut theirs, "k"))), "+OK");
        assert_eq!(ours.call("TYPE k"), theirs.call("TYPE k"));
        assert_eq!(theirs.call(&format!("RESTORE k 0 {} REPLACE", dump(&mut ours, "k"))), "+OK");
        assert_eq!(theirs.call(read), expected);
        theirs.call("DEL k");
    }
}
