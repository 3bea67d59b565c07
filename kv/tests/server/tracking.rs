//! Client-side caching: who is told of which change, and when.

use std::collections::HashMap;
use std::io::Write;

use crate::client::Client;
use crate::data::Crowd;
use crate::process::{Server, assert_has, eventually};
use crate::replication::{await_field, primary, replica};

const EVERYTHING: &str = ">2 $10 invalidate _";

fn stale(key: &str) -> String {
    format!(">2 $10 invalidate *1 ${} {key}", key.len())
}

fn tracking(server: &Server, options: &str) -> Client {
    let mut client = server.client();
    assert_eq!(client.pipeline(["HELLO 3", &format!("CLIENT TRACKING ON {options}")])[1], "+OK");
    client
}

/// All that it has been sent since its last reply.
fn pushes(client: &mut Client) -> Vec<String> {
    client.write("PING\r\n");
    std::iter::repeat_with(|| client.reply()).take_while(|reply| reply != "+PONG").collect()
}

#[test]
fn a_reader_is_told_once_of_each_way_in_which_its_key_can_change() {
    let server = Server::start("--maxmemory-policy allkeys-random");
    let (mut reader, mut writer) = (tracking(&server, ""), server.client());
    for change in [
        "HSET k g w",
        "DEL k",
        "RENAME k other",
        "PEXPIRE k 9000000",
        "MOVE k 1",
        "HPEXPIRE k 9000000 FIELDS 1 f",
        "CONFIG SET maxmemory 1\r\nCONFIG SET maxmemory 0",
    ] {
        writer.pipeline(["FLUSHALL", "HSET k f v"]);
        assert_eq!(pushes(&mut reader), [EVERYTHING]);
        reader.pipeline(["HGET k f", "HLEN k"]);
        writer.pipeline(change.lines().chain(["HSET k again v"]));
        assert_eq!(pushes(&mut reader), [stale("k")], "{change}");
    }
    reader.call("HLEN k");
    writer.pipeline(["HDEL k missing", "SET other v", "HSETNX k again w"]);
    assert_eq!(pushes(&mut reader), [""; 0]);
    writer.call("SWAPDB 0 1");
    assert_eq!(pushes(&mut reader), [EVERYTHING]);
}

#[test]
fn what_a_write_evicts_is_invalidated_before_the_writers_next_read() {
    let server = Server::start("--maxmemory 2mb --maxmemory-policy volatile-random");
    let mut client = tracking(&server, "");
    client.pipeline(["SET k v EX 9000", "GET k"]);
    let replies = client.pipeline(["SETBIT large 20000000 1", "EXISTS k"]);
    assert_eq!([&replies[1], &client.reply()], [&stale("k"), ":0"]);
}

#[test]
fn noloop_hides_its_own_writes_but_not_what_they_bring_about() {
    let server = Server::start("");
    let (mut client, mut other) = (tracking(&server, "NOLOOP"), server.client());
    client.pipeline(["GET k", "SET k v"]);
    assert_eq!(pushes(&mut client), [""; 0]);

    client.pipeline(["MULTI", "SET k v PX 20", "GET k", "EXEC"]);
    assert_eq!(client.reply(), stale("k"));
    client.pipeline(["MULTI", "HSET h a 1 b 2", "HPEXPIRE h 20 FIELDS 1 a", "HLEN h", "EXEC"]);
    assert_eq!(client.reply(), stale("h"));

    client.call("LLEN to");
    other.write("BLMOVE from to LEFT LEFT 0\r\n");
    await_field(&server, "blocked_clients", "1");
    assert_eq!(client.call("RPUSH from e"), ":1");
    assert_eq!(pushes(&mut client), [stale("to")]);
}

#[test]
fn client_caching_is_for_the_next_command_or_transaction_even_if_that_fails() {
    let server = Server::start("");
    let (mut opt_in, mut opt_out) = (tracking(&server, "OPTIN"), tracking(&server, "OPTOUT"));
    for (client, answer) in [(&mut opt_in, "YES"), (&mut opt_out, "NO")] {
        let asked = &*format!("CLIENT CACHING {answer}");
        client.pipeline([asked, "GET a", "GET b", asked, "MULTI", "GET c", "GET d", "EXEC"]);
        client.pipeline(["GET e", asked, "GET", "GET f"]);
    }
    server.client().call("MSET a 1 b 1 c 1 d 1 e 1 f 1");
    assert_eq!(pushes(&mut opt_in), ["a", "c", "d"].map(stale));
    assert_eq!(pushes(&mut opt_out), ["b", "e", "f"].map(stale));
}

#[test]
fn a_broadcast_has_each_prefixs_keys_together_and_may_go_to_a_subscriber() {
    let server = Server::start("");
    let (mut client, mut listener) = (server.client(), server.client());
    let id = listener.call("CLIENT ID").replace(':', "");
    listener.call("SUBSCRIBE __redis__:invalidate");
    let on = format!("CLIENT TRACKING ON BCAST PREFIX a: PREFIX b: REDIRECT {id}");
    assert_eq!(client.call(&on), "+OK");
    assert_has(&client.call("CLIENT TRACKING ON BCAST PREFIX a"), "existing prefix 'a:'");
    client.call("MSET a:2 v b:1 v c:1 v a:1 v a:2 w");
    let heading = "*3 $7 message $20 __redis__:invalidate";
    assert_eq!(listener.reply(), format!("{heading} *2 $3 a:1 $3 a:2"));
    assert_eq!(listener.reply(), format!("{heading} *1 $3 b:1"));

    assert_eq!(listener.call("QUIT"), "+OK");
    client.pipeline(["HELLO 3", "SET a:1 v"]);
    assert_eq!(pushes(&mut client), [format!(">2 $21 tracking-redir-broken :{id}")]);
    client.call("RESET");
    assert_eq!(["tracking_clients", "tracking_total_prefixes"].map(|it| client.number(it)), [0, 0]);
}

#[test]
fn a_blocked_read_is_answered_before_it_is_invalidated() {
    let server = Server::start("");
    let (mut reader, mut writer) = (tracking(&server, ""), server.client());
    for id in 1..200 {
        reader.write("XREAD BLOCK 0 STREAMS s $\r\n");
        eventually("it is blocked", || writer.number("blocked_clients") == 1);
        writer.pipeline([format!("XADD s {id}-0 f v"), format!("XADD s {id}-1 f v")]);
        // Its attempt before it blocked was a read too.
        let replies = [reader.reply()].into_iter().chain(pushes(&mut reader));
        let replies = Vec::from_iter(replies.skip_while(|reply| *reply == stale("s")));
        assert_has(&replies[0], &format!(" {id}-0 "));
        assert_eq!(replies.last(), Some(&stale("s")), "{replies:?}");
    }
}

/// The cache takes each reply and each invalidation in the order in which they come. Had one been
/// lost or come early, it would keep an old value, and never ask for that key again.
#[test]
fn a_cache_ends_up_right_beside_writers_saves_pauses_and_a_full_table() {
    let source = primary("tcp", "--tracking-table-max-keys 12");
    let follower = replica("tcp", &source, "--io-threads 2");
    await_field(&follower, "master_link_status", "up");
    for (server, limit) in [(&source, 12), (&follower, 16)] {
        let (mut reader, mut cache) = (tracking(server, ""), HashMap::new());
        let absorb = |cache: &mut HashMap<_, _>, push: &str| {
            cache.retain(|key: &String, _| stale(key) != push)
        };
        for round in 0..40 {
            let writers = Crowd::start(&source, 3, |client, n| {
                Some(client.call(&format!("INCR k{}", n % 16)))
            });
            source.client().call(["BGSAVE", "CLIENT PAUSE 1 WRITE", "PING", "PING"][round % 4]);
            for key in (0..200).map(|n| format!("k{}", n % 16)) {
                if !cache.contains_key(&key) || key == "k0" {
                    let mut reply = reader.call(&format!("GET {key}"));
                    while reply.starts_with('>') {
                        absorb(&mut cache, &reply);
                        reply = reader.reply();
                    }
                    cache.insert(key, reply);
                }
            }
            writers.stop();
            assert_eq!(source.client().call("WAIT 1 0"), ":1");
            pushes(&mut reader).iter().for_each(|push| absorb(&mut cache, push));
            let mut witness = server.client();
            witness.call("HELLO 3");
            for (key, value) in &cache {
                assert_eq!(&witness.call(&format!("GET {key}")), value, "{key}, in round {round}");
            }
        }
        reader.write(format!("MGET{}\r\n", String::from_iter((0..16).map(|n| format!(" k{n}")))));
        assert!(reader.reply().starts_with("*16"));
        assert_eq!(server.client().number("tracking_total_keys"), limit);
    }
}

#[test]
fn the_table_is_bounded_in_keys_in_bytes_and_in_readers_that_have_left() {
    let server = Server::start("--tracking-table-max-keys 1000");
    let (mut admin, mut reader) = (server.client(), server.client());
    reader.call("CLIENT TRACKING ON");
    let before = admin.number("used_memory");
    reader.pipeline((0..10_000).map(|n| format!("GET k{n}")));
    assert_eq!(admin.number("tracking_total_keys"), 1000);
    admin.call("CONFIG SET tracking-table-max-keys 100");
    assert_eq!(admin.number("tracking_total_keys"), 100);

    admin.call("FLUSHALL");
    for _ in 0..300 {
        server.client().pipeline(["CLIENT TRACKING ON", "GET hot", "CLIENT TRACKING OFF"]);
    }
    assert!(admin.number("tracking_total_items") < 10);

    (0..100).for_each(|n| drop(reader.call(&format!("GET {n:050000}"))));
    assert!((1..25).contains(&admin.number("tracking_total_keys")));
    reader.call("CLIENT TRACKING OFF");
    assert_eq!(admin.number("tracking_total_keys"), 0);
    assert!(admin.number("used_memory") < before + 100_000);
}

#[test]
fn a_client_that_takes_no_invalidations_or_monitor_lines_is_dropped() {
    let server = Server::start("--client-output-buffer-limit pubsub 1mb 0 0");
    let (_cache, mut monitor, mut writer) =
        (tracking(&server, "BCAST"), server.client(), server.client());
    monitor.stream().write_all(b"MONITOR\r\n").unwrap();
    let line = format!("SET {} v", "k".repeat(50_000));
    eventually("both have been dropped", || {
        writer.pipeline([&line; 20]);
        writer.number("client_output_buffer_limit_disconnections") == 2
    });
    await_field(&server, "connected_clients", "2");
}
