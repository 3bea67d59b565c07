//! `MULTI`, `EXEC` and `WATCH`, across cores.

use std::thread;

use crate::process::{Server, assert_has, eventually};

#[test]
fn no_transaction_is_seen_in_part() {
    let server = Server::start("");
    // With PING it closes the gate, and without it locks its stripes. Each kind meets the other.
    let clients: Vec<_> =
        ["", "PING\r\n", "", "PING\r\n"].map(|extra| (server.client(), extra)).into();
    thread::scope(|scope| {
        for (mut client, extra) in clients {
            scope.spawn(move || {
                let round = format!("MULTI\r\nINCR a\r\n{extra}INCR b\r\nEXEC\r\nMGET a b\r\n");
                client.write(round.repeat(1000));
                for _ in 0..1000 {
                    let replies: Vec<_> = round.lines().map(|_| client.reply()).collect();
                    let [.., counts, values] = &replies[..] else { unreachable!() };
                    let (counts, values) =
                        (Vec::from_iter(counts.split(' ')), Vec::from_iter(values.split(' ')));
                    assert_eq!((counts.get(1), values[2]), (counts.last(), values[4]));
                }
            });
        }
    });
    assert_eq!(server.client().call("MGET a b"), "*2 $4 4000 $4 4000");
}

#[test]
fn watch_lets_no_update_get_lost() {
    let server = Server::start("");
    server.client().call("SET n 0");
    thread::scope(|scope| {
        for extra in ["SET other 1", "PING"] {
            let mut client = server.client();
            scope.spawn(move || {
                let mut done = 0;
                while done < 500 {
                    client.call("WATCH n");
                    let n: u32 = client.call("GET n").rsplit(' ').next().unwrap().parse().unwrap();
                    client.write(format!("MULTI\r\n{extra}\r\nSET n {}\r\nEXEC\r\n", n + 1));
                    done += u32::from([(); 4].map(|()| client.reply())[3] != "*-1");
                }
            });
        }
    });
    assert_eq!(server.client().call("GET n"), "$4 1000");
    assert_eq!(server.client().info("total_watched_keys"), "0");
}

#[test]
fn expiry_flushes_and_swaps_count_as_changes() {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    for (setup, change, runs) in [
        ("SET k v", "FLUSHALL", false),
        ("DEL k", "FLUSHALL", true),
        ("SET k v", "SWAPDB 0 1", false),
        ("DEL k", "SWAPDB 0 1", false),
        ("SET k v", "SETNX k w", true),
        ("SET k v PX 1000", "EXISTS k", false),
    ] {
        client.call(setup);
        client.call("WATCH k");
        eventually("the key has gone", || other.call(change) != ":1");
        client.call("MULTI");
        assert_eq!(client.call("EXEC"), if runs { "*0" } else { "*-1" }, "{setup}, {change}");
    }
}

#[test]
fn commands_that_lock_or_wait_by_themselves_run_in_a_transaction() {
    let server = Server::start("");
    let mut client = server.client();
    for line in [
        "MULTI",
        "SELECT 1",
        "SET k v",
        "INFO keyspace",
        "CONFIG SET bind 127.0.0.1",
        "UNWATCH",
        "DBSIZE",
    ] {
        client.call(line);
    }
    assert_has(
        &client.call("EXEC"),
        "db1:keys=1,expires=0,avg_ttl=0,keys_with_volatile_items=0\r\n +OK +OK :1",
    );
}
