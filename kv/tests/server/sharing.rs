//! Large values that two keys, or a key and a snapshot, have in common.

use rustix::process::Signal;

use crate::client::Client;
use crate::data::{contents, grow};
use crate::process::{Server, eventually};
use crate::replication::{assert_identical, caught_mid_sync, primary};

/// How to make each type, and small writes to the key `$`.
const TYPES: [(&str, &str, &[&str]); 4] = [
    ("HSET", "field:# value", &["HSET $ field:7 $", "HSET $ new $", "HDEL $ field:8"]),
    ("SADD", "member:#", &["SADD $ $", "SREM $ member:8"]),
    ("ZADD", "# member:#", &["ZADD $ 5 $", "ZINCRBY $ 9000 member:7", "ZPOPMAX $"]),
    ("RPUSH", "an-element-of-list:#", &["LPUSH $ $", "LSET $ 9000 $", "RPOP $", "LREM $ 1 $"]),
];

fn write_to(client: &mut Client, key: &str, writes: &[&str]) {
    let replies = client.pipeline(writes.iter().map(|write| write.replace('$', key)));
    assert!(replies.iter().all(|reply| !reply.starts_with('-')), "{replies:?}");
}

#[test]
fn a_small_write_copies_little_of_a_collection() {
    sixty_copies_take_little_memory(&TYPES, 300_000, "");
}

#[test]
fn a_small_write_copies_no_long_member() {
    sixty_copies_take_little_memory(&TYPES[..3], 200, &"m".repeat(60_000));
}

/// Though each has been written to. `padding` makes the members longer.
fn sixty_copies_take_little_memory(types: &[(&str, &str, &[&str])], len: u32, padding: &str) {
    for &(command, item, writes) in types {
        let server = Server::start("");
        let mut client = server.client();
        grow(
            &mut client,
            &format!("{command} original"),
            &item.replace(':', &format!("{padding}:")),
            len,
        );
        let (before, size) =
            (client.number("used_memory_rss"), client.number("used_memory_dataset"));
        let dump = |client: &mut Client| {
            client.write("DUMP original\r\n");
            client.bulk()
        };
        let original = dump(&mut client);
        for number in 0..20 {
            let lines = [format!("COPY original c{number}"), format!("RENAME c{number} r{number}")];
            client.pipeline(lines);
            write_to(&mut client, &format!("r{number}"), writes);
            for db in [1, 2] {
                client.call(&format!("COPY r{number} m DB {db} REPLACE"));
                client.pipeline([format!("SELECT {db}"), format!("RENAME m m{number}")]);
                write_to(&mut client, &format!("m{number}"), writes);
                client.call("SELECT 0");
            }
        }
        let growth = client.number("used_memory_rss").saturating_sub(before);
        assert!(growth < 15 * size, "{command}: {growth} more bytes, for copies of {size}");
        assert!(dump(&mut client) == original, "{command}");
    }
}

#[test]
fn a_snapshot_keeps_its_values_through_small_writes() {
    let source = primary("tcp", "");
    let mut client = source.client();
    for (command, item, _) in TYPES {
        grow(&mut client, &format!("{command} {command}"), item, 20_000);
    }
    // These hold the snapshot up, and are large enough to be copied away from the cores.
    (0..8).for_each(|number| drop(client.call(&format!("SETRANGE s{number} 5000000 x"))));
    let follower = caught_mid_sync("tcp", &source);
    TYPES.iter().for_each(|(key, _, writes)| write_to(&mut client, key, writes));
    for number in 0..8 {
        let writes = ["APPEND $ y", "BITFIELD $ INCRBY u8 0 1", "SETBIT $ 9 1", "SETRANGE $ 7 $"];
        write_to(&mut client, &format!("s{number}"), &writes);
    }
    follower.signal(Signal::CONT);
    assert_identical(&source, &[&follower]);
    assert_eq!(client.number("sync_full"), 1);
}

#[test]
fn a_shared_string_is_copied_while_other_clients_go_on() {
    let server = Server::start("--io-threads 1");
    let (mut writers, mut other) = ([(); 3].map(|()| server.client()), server.client());
    other.pipeline(["SETRANGE a 200000000 x", "PEXPIREAT a 55000000000000", "COPY a b"]);
    writers.iter_mut().for_each(|writer| writer.write("SETBIT b 0 1\r\n"));
    let mut has_waited = false;
    eventually("it has been written", || {
        let [list, bit] =
            <[_; 2]>::try_from(other.pipeline(["CLIENT LIST", "GETBIT b 0"])).unwrap();
        has_waited |= list.contains("cmd=setbit") && bit == ":0";
        bit == ":1"
    });
    assert!(has_waited);
    assert_eq!(writers.iter_mut().map(Client::reply).filter(|it| it == ":0").count(), 1);
    let checks = ["BITCOUNT a", "BITCOUNT b", "PEXPIRETIME b", "DEL a b"];
    assert_eq!(other.pipeline(checks), [":4", ":5", ":55000000000000", ":2"]);
    assert!(contents(&server).is_empty() && other.number("used_memory") < 8 << 20);
}
