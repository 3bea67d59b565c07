//! Clients that wait for a key, on either core.

use std::thread;

use crate::client::Client;
use crate::process::{Server, assert_has, eventually};

/// A new client that is blocked in `command`, as the `nth`.
fn block(server: &Server, command: &str, nth: usize) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    client.write(format!("{command}\r\n"));
    eventually("it is blocked", || observer.info("blocked_clients") == nth.to_string());
    client
}

#[test]
fn first_come_is_first_served_before_anybody_else_looks() {
    let server = Server::start("");
    let mut waiters: Vec<_> = (1..=6).map(|nth| block(&server, "BLPOP other q 0", nth)).collect();
    let mut client = server.client();
    client.write("RPUSH q 0 1 2 3 4 5 6\r\nLRANGE q 0 -1\r\n");
    assert_eq!([client.reply(), client.reply()], [":7", "*1 $1 6"]);
    for (n, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.reply(), format!("*2 $1 q $1 {n}"));
    }
    assert_eq!(client.info("total_blocking_keys"), "0");
}

#[test]
fn an_element_passes_down_a_chain_of_moves() {
    let server = Server::start("");
    let commands = ["BLMOVE a b LEFT LEFT 0", "BRPOPLPUSH b c 0", "BLMPOP 0 2 d c LEFT"];
    let mut waiters: Vec<_> =
        commands.iter().zip(1..).map(|(it, nth)| block(&server, it, nth)).collect();
    let mut client = server.client();
    client.write("LPUSH a x\r\nEXISTS a b c\r\n");
    assert_eq!([client.reply(), client.reply()], [":1", ":0"]);
    assert_eq!(
        Vec::from_iter(waiters.iter_mut().map(Client::reply)),
        ["$1 x", "$1 x", "*2 $1 c *1 $1 x"]
    );
}

#[test]
fn every_way_to_make_the_key_wakes_a_waiter() {
    let server = Server::start("");
    for way in [
        "ZADD t 1 m\r\nRENAME t z",
        "SELECT 1\r\nZADD z 1 m\r\nMOVE z 0",
        "SELECT 1\r\nZADD z 1 m\r\nSWAPDB 0 1",
        "SET z string\r\nZADD t 1 m\r\nZUNIONSTORE z 1 t",
        "MULTI\r\nZADD z 2 gone\r\nDEL z\r\nEXEC\r\nMULTI\r\nPING\r\nZADD z 1 m\r\nEXEC",
    ] {
        let (mut waiter, mut client) = (block(&server, "BZPOPMIN z 0", 1), server.client());
        client.write(format!("{way}\r\n"));
        assert_eq!(waiter.reply(), "*3 $1 z $1 m $1 1", "{way}");
    }
}

#[test]
fn a_wait_that_has_ended_takes_nothing() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.call("BLPOP q 0.01"), "*-1");
    drop(block(&server, "BLPOP q 0", 1));
    eventually("it has gone", || client.info("blocked_clients") == "0");
    let mut waiter = block(&server, "CLIENT ID\r\nBLPOP q 0\r\nPING", 1);
    assert_eq!(client.call(&format!("CLIENT UNBLOCK {} ERROR", &waiter.reply()[1..])), ":1");
    assert_has(&waiter.reply(), "-UNBLOCKED");
    assert_eq!(
        [waiter.reply(), client.call("RPUSH q x"), client.call("LLEN q")],
        ["+PONG", ":1", ":1"]
    );
}

/// One missed wake-up would stop the rally.
#[test]
fn no_wake_up_is_missed_and_no_element_lost() {
    let server = Server::start("--poll-mode sleep");
    server.client().call("RPUSH ping ball");
    thread::scope(|scope| {
        for (from, to) in [("ping", "pong"), ("pong", "ping")] {
            let mut client = server.client();
            scope.spawn(move || {
                for round in 0..3000 {
                    // Some waits time out just as they are served.
                    let limit = if round % 2 == 0 { "0" } else { "0.001" };
                    while client.call(&format!("BLPOP {from} {limit}")) == "*-1" {}
                    assert_eq!(client.call(&format!("RPUSH {to} ball")), ":1");
                }
            });
        }
    });
    assert_eq!(server.client().call("LLEN ping"), ":1");
}
