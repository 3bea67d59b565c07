//! Pipelines, large values, and clients that misbehave.

use std::net::Shutdown;
use std::process::Command;
use std::thread;
use std::time::Duration;

use crate::process::{BINARY, Server, assert_has, eventually};

/// One server for each way of waiting for sockets.
fn backends() -> impl Iterator<Item = Server> {
    ["", "epoll"].into_iter().map(|backend| {
        let mut command = Command::new(BINARY);
        command.env("RDMA_KV_IO", backend);
        Server::spawn(command, "").ready()
    })
}

pub(crate) fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|n| (n % 251) as u8).collect()
}

#[test]
fn a_client_may_write_a_huge_pipeline_before_it_reads() {
    for server in backends() {
        let (mut client, payload) = (server.client(), pattern(10_000));
        // Twice what the server lets wait unsent, and far more than sockets hold.
        (0..7000).for_each(|_| client.send(&[b"ECHO", &payload]));
        assert_eq!(server.client().call("PING"), "+PONG");
        (0..7000).for_each(|_| assert!(client.bulk() == payload));
    }
}

#[test]
fn large_values_arrive_whole_though_overwritten_on_their_way() {
    for server in backends() {
        let mut client = server.client();
        let values = [3 << 20, 16_383, 16_384, 0, 70_000, 3 << 20].map(pattern);
        for value in &values {
            client.send(&[b"SET", b"k", value]);
            client.write("GET k\r\nGET k\r\nSETRANGE k 0 changed\r\n");
        }
        for value in &values {
            assert_eq!(client.reply(), "+OK");
            assert!(client.bulk() == *value && client.bulk() == *value);
            assert_eq!(client.reply(), format!(":{}", value.len().max(7)));
        }
    }
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    for byte in b"*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\nECHO 'a b'\r\n" {
        client.write([*byte]);
        assert_eq!(other.call("PING"), "+PONG");
    }
    assert_eq!([client.reply(), client.reply()], ["$2 hi", "$3 a b"]);
}

#[test]
fn a_client_that_closes_its_half_still_gets_its_replies() {
    for server in backends() {
        let mut client = server.client();
        client.write("SETRANGE k 9999999 x\r\nGET k\r\nGET incomplete");
        client.stream().shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.reply(), ":10000000");
        assert_eq!(client.bulk().len(), 10_000_000);
        assert!(client.is_closed());
    }
}

#[test]
fn a_malformed_request_ends_only_its_connection() {
    let server = Server::start("");
    let mut bystander = server.client();
    for (request, error) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n+PING\r\n", "expected '$', got '+'"),
        ("GET \"k\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = server.client();
        client.write(format!("PING\r\n{request}SET k v\r\n"));
        assert_eq!(client.reply(), "+PONG");
        assert_eq!(client.reply(), format!("-ERR Protocol error: {error}"));
        assert!(client.is_closed());
    }
    assert_eq!(bystander.call("DBSIZE"), ":0");
}

#[test]
fn the_body_of_an_http_request_is_not_run() {
    let server = Server::start("");
    let mut client = server.client();
    client.write("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET k v\r\n");
    assert!(client.is_closed());
    assert_eq!(server.client().call("DBSIZE"), ":0");
}

#[test]
fn an_endless_reply_is_an_error() {
    let server = Server::start("");
    let mut client = server.client();
    client.call("SETRANGE k 16000 x");
    client.send(&[vec![&b"MGET"[..]], vec![b"k"; 70_000]].concat());
    assert_has(&client.reply(), "-ERR the reply would take more than 1 GiB");
    assert_eq!(client.call("PING"), "+PONG");
}

#[test]
fn idle_clients_are_spread_over_the_cores_and_wake_none() {
    let server = Server::start("");
    let mut clients: Vec<_> = (0..100).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| assert_eq!(client.call("SET k v EX 1000"), "+OK"));
    assert_eq!(clients[0].info("clients_per_core"), "50,50");
    eventually("no thread stirs", || {
        let before = (clients[0].info("used_cpu_user"), server.context_switches());
        thread::sleep(Duration::from_millis(500));
        server.context_switches() - before.1 <= 2 && clients[0].info("used_cpu_user") == before.0
    });
}
