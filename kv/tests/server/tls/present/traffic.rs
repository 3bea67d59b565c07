//! A connection behaves as a plain one does, under io_uring and under epoll.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::Command;

use rustls::StreamOwned;

use super::{Pki, TlsServer, noise, session};
use crate::process::{BINARY, PATIENCE, assert_has, eventually, loopback};

fn on_each_backend(flags: &str, test: impl Fn(TlsServer)) {
    let (pki, mut epoll) = (Pki::new(), Command::new(BINARY));
    epoll.env("RDMA_KV_IO", "epoll");
    test(TlsServer::spawn(epoll, &pki, flags));
    test(TlsServer::start(&pki, flags));
}

#[test]
fn values_of_any_size_come_back() {
    on_each_backend("", |server| {
        let mut client = server.tls_client();
        for len in [0, 1, 16_350, 16_384, 16_385, 65_536, 131_072, 1_000_003, 40 << 20] {
            let value = noise(len);
            client.send(&[b"SET", b"k", &value]);
            assert_eq!(client.reply(), "+OK");
            client.send(&[b"GET", b"k"]);
            assert!(client.bulk() == value, "{len}");
        }
        assert_eq!(server.client().call("STRLEN k"), format!(":{}", 40 << 20));
    });
}

#[test]
fn a_deep_pipeline_is_written_before_any_reply_is_read() {
    on_each_backend("", |server| {
        let padding = "x".repeat(100);
        let lines = (0..200_000).map(|n| format!("ECHO {n:06}{padding}"));
        for (n, reply) in server.tls_client().pipeline(lines).iter().enumerate() {
            assert_eq!(*reply, format!("$106 {n:06}{padding}"));
        }
    });
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_then_gets_everything() {
    on_each_backend("--io-threads 1", |server| {
        let (mut slow, mut other, value) =
            (server.tls_client(), server.tls_client(), noise(50_000));
        slow.send(&[b"SET", b"k", &value]);
        assert_eq!(slow.reply(), "+OK");
        slow.write("GET k\r\nINCR n\r\n".repeat(2000) + "QUIT\r\n");
        let mut run = || other.call("INCRBY n 0")[1..].parse::<u32>().unwrap();
        eventually("its replies pile up", || run() > 600);
        assert!((0..100).all(|_| run() < 2000));
        for n in 1..=2000 {
            assert!(slow.bulk() == value);
            assert_eq!(slow.reply(), format!(":{n}"));
        }
        assert_eq!(slow.reply(), "+OK");
        assert!(slow.is_closed());
    });
}

#[test]
fn a_client_that_has_closed_its_half_gets_its_replies() {
    on_each_backend("", |server| {
        for says_goodbye in [true, false] {
            let socket = TcpStream::connect(loopback(server.tls_port)).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            let mut stream = StreamOwned::new(session(&server.config), socket);
            stream.write_all(b"SETRANGE k 9999999 x\r\nGET k\r\n").unwrap();
            if says_goodbye {
                stream.conn.send_close_notify();
            }
            stream.flush().unwrap();
            stream.sock.shutdown(Shutdown::Write).unwrap();
            // It fails unless the server ends with the closing alert.
            let mut replies = Vec::new();
            stream.read_to_end(&mut replies).unwrap();
            assert_eq!(replies.len(), ":10000000\r\n$10000000\r\n\r\n".len() + 10_000_000);
        }
    });
}

#[test]
fn a_blocked_client_is_served_and_one_that_has_left_takes_nothing() {
    on_each_backend("", |server| {
        let (mut gone, mut waiting, mut other) =
            (server.tls_client(), server.tls_client(), server.client());
        gone.write("BLPOP list 0\r\n");
        eventually("it blocks", || other.number("blocked_clients") == 1);
        waiting.write("BLPOP list 0\r\n");
        eventually("both block", || other.number("blocked_clients") == 2);
        drop(gone);
        eventually("it has left", || other.number("blocked_clients") == 1);
        other.call("RPUSH list a");
        assert_eq!(waiting.reply(), "*2 $4 list $1 a");
    });
}

#[test]
fn subscribers_get_messages_and_one_that_reads_none_is_dropped() {
    on_each_backend("--client-output-buffer-limit pubsub 4mb 0 0", |server| {
        let [mut keen, mut deaf, mut publisher] = [(); 3].map(|()| server.tls_client());
        assert_eq!(keen.call("SUBSCRIBE news"), deaf.call("SUBSCRIBE news"));
        let (message, mut count) = (noise(200_000), 0);
        while publisher.call("PUBSUB NUMSUB news").ends_with(":2") {
            publisher.send(&[b"PUBLISH", b"news", &message]);
            publisher.reply();
            assert_eq!([keen.line(), keen.reply(), keen.reply()], ["*3", "$7 message", "$4 news"]);
            assert!(keen.bulk() == message);
            count += 1;
            assert!(count < 500);
        }
        assert_eq!(keen.call("PING"), "*2 $4 pong $0 ");
    });
}

#[test]
fn a_damaged_record_ends_only_its_connection() {
    on_each_backend("", |server| {
        let socket = TcpStream::connect(loopback(server.tls_port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut stream = StreamOwned::new(session(&server.config), socket);
        stream.write_all(b"PING\r\n").unwrap();
        stream.read_exact(&mut [0; 7]).unwrap();
        stream.sock.write_all(&[[23, 3, 3, 0, 40].as_slice(), &[7; 40]].concat()).unwrap();
        assert_has(&stream.read(&mut [0]).unwrap_err().to_string(), "BadRecordMac");
        assert_eq!(server.tls_client().call("PING"), "+PONG");
    });
}

#[test]
fn a_shutdown_delivers_the_last_replies_and_waits_for_no_handshake() {
    on_each_backend("", |mut server| {
        let _silent = TcpStream::connect(loopback(server.tls_port)).unwrap();
        let (mut client, mut other) = (server.tls_client(), server.client());
        client.call("SETRANGE k 19999999 x");
        client.write("GET k\r\nSET done 1\r\n");
        eventually("both have run", || other.call("EXISTS done") == ":1");
        other.write("SHUTDOWN\r\n");
        assert_eq!(client.bulk().len(), 20_000_000);
        assert_eq!(client.reply(), "+OK");
        let started = std::time::Instant::now();
        assert!(client.is_closed() && server.server.wait().success());
        assert!(started.elapsed().as_secs() < 4);
    });
}
