//! Time-outs run only while nothing moves.

use std::io::Read;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::client::Client;
use crate::data::populate;
use crate::process::{Server, eventually};
use crate::replication::{await_field, caught_mid_sync, primary};

const LEN: usize = 40_000_000;

/// Reads the reply to a `GET` of [`LEN`] bytes, over about that many `seconds`.
fn read_slowly(client: &mut Client, seconds: u32) {
    let mut chunk = vec![0; LEN / 100];
    for _ in 0..100 {
        client.stream().read_exact(&mut chunk).unwrap();
        thread::sleep(Duration::from_millis(10) * seconds);
    }
    client.stream().read_exact(&mut chunk[..format!("${LEN}\r\n\r\n").len()]).unwrap();
}

/// A connection that has asked for a full sync, and has been told that it begins.
fn syncing(source: &Server) -> Client {
    let mut client = source.client();
    client.call("REPLCONF capa eof");
    client.write("PSYNC ? -1\r\n");
    assert!(client.line().trim_start().starts_with("+FULLRESYNC"));
    client
}

#[test]
fn a_client_is_not_idle_while_it_reads_a_long_reply_but_is_once_it_stops() {
    let server = Server::start("--timeout 1");
    let (mut slow, mut stuck) = (server.client(), server.client());
    slow.call(&format!("SETRANGE k {} x", LEN - 1));
    slow.write("GET k\r\n");
    stuck.write("GET k\r\n");
    read_slowly(&mut slow, 4);
    assert_eq!(slow.call("PING"), "+PONG");
    eventually("the other has gone", || slow.number("connected_clients") == 1);
}

#[cfg(feature = "lua")]
#[test]
fn a_client_is_not_idle_while_it_waits_for_the_server() {
    let server = Server::start("--timeout 1 --busy-reply-threshold 60000");
    let (mut runner, mut waiter) = (server.client(), server.client());
    let script = "local t = redis.call('time')[1] while redis.call('time')[1] - t < 4 do end";
    runner.write(format!("EVAL \"{script}\" 0\r\n"));
    thread::sleep(Duration::from_millis(100));
    assert_eq!([waiter.call("INCR n"), runner.reply()], [":1", "$-1"]);
    assert_eq!([waiter.call("PING"), runner.call("PING")], ["+PONG"; 2]);
}

#[test]
fn a_shutdown_waits_for_a_client_that_is_still_reading() {
    let mut server = Server::start("");
    let mut client = server.client();
    client.call(&format!("SETRANGE k {} x", LEN - 1));
    client.write("GET k\r\n");
    client.stream().peek(&mut [0]).unwrap();
    server.signal(Signal::TERM);
    read_slowly(&mut client, 8);
    assert!(server.wait().success());
}

#[test]
fn a_replica_that_is_loading_stays_for_as_long_as_it_sends_blank_lines() {
    let source = primary("tcp", "--repl-timeout 2");
    let (mut loading, mut admin) = (syncing(&source), source.client());
    for _ in 0..20 {
        assert_eq!(admin.number("connected_slaves"), 1);
        loading.write("\n");
        thread::sleep(Duration::from_millis(250));
    }
    await_field(&source, "connected_slaves", "0");
}

#[test]
fn a_stalled_replica_that_is_in_nobodys_way_has_repl_timeout() {
    let source = primary("shm", "");
    populate(&source, 5);
    let (_stalled, mut admin) = (caught_mid_sync("shm", &source), source.client());
    thread::sleep(Duration::from_secs(11));
    assert_eq!(admin.number("connected_slaves"), 1);
    admin.call("CONFIG SET repl-timeout 2");
    eventually("it is dropped", || source.log().contains("has read nothing for 2s"));
}
