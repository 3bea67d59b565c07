//! Who gets in, and what those who do not can cost.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use rustls::{ClientConfig, HandshakeKind, StreamOwned};

use super::{Pki, TlsServer, connect_to, noise, ping, session};
use crate::client::Client;
use crate::process::{PATIENCE, assert_has, eventually, loopback};
use crate::rdma::device_ip;

#[test]
fn tls_auth_clients_says_who_needs_which_certificate() {
    let (pki, strangers) = (Pki::new(), Pki::new());
    pki.issue("expired", |it| it.not_after = rcgen::date_time_ymd(2001, 1, 1));
    let clients = [
        pki.client_config(Some("client")),
        pki.client_config(None),
        strangers.config_for(&pki, Some("client")),
        pki.client_config(Some("expired")),
    ];
    let server = TlsServer::start(&pki, "");
    let errors = clients.each_ref().map(|it| server.ping(it).err().unwrap_or_default());
    for (error, alert) in errors[1..].iter().zip(["Required", "UnknownCA", "Expired"]) {
        assert_has(error, alert);
    }
    eventually("it says why", || server.log().contains("has presented no certificate"));
    // In this order, a session that outlived its setting would let a client in.
    for (mode, expected) in [
        ("no", [true; 4]),
        ("optional", [true, true, false, false]),
        ("yes", [true, false, false, false]),
    ] {
        assert_eq!(server.client().call(&format!("CONFIG SET tls-auth-clients {mode}")), "+OK");
        assert_eq!(clients.each_ref().map(|it| server.ping(it).is_ok()), expected, "{mode}");
    }
}

#[test]
fn a_certificate_names_its_users() {
    let pki = Pki::new();
    pki.issue("odd", |it| it.distinguished_name.push(rcgen::DnType::CommonName, "a\r\nb"));
    let server = TlsServer::start(&pki, "--loglevel verbose --tls-auth-clients-user cn");
    let names = |name, users: &str| {
        server.ping(&pki.client_config(Some(name))).unwrap();
        eventually(users, || server.log().contains(&format!("names the users {users}")));
    };
    names("client", r#"["client"]"#);
    names("odd", r#"["a\r\nb"]"#);
    server.client().call("CONFIG SET tls-auth-clients-user URI");
    names("client", r#"["urn:first", "spiffe://kv/second"]"#);
}

#[test]
fn sessions_are_resumed_as_the_settings_say() {
    let pki = Pki::new();
    let server = TlsServer::start(&pki, "");
    let resumes = |config: &Arc<ClientConfig>| {
        let socket = TcpStream::connect(loopback(server.tls_port)).unwrap();
        let mut stream = StreamOwned::new(session(config), socket);
        stream.write_all(b"PING\r\n").unwrap();
        stream.read_exact(&mut [0; 7]).unwrap();
        stream.conn.handshake_kind() == Some(HandshakeKind::Resumed)
    };
    let (ann, bob) = (&server.config, &pki.client_config(Some("client")));
    for (settings, expected) in [
        ("tls-session-caching yes", [false, true, false, true]),
        ("tls-session-cache-size 2", [false, true, false, false]),
        ("tls-session-cache-size 0 tls-session-cache-timeout 0", [false; 4]),
        ("tls-session-cache-timeout 9 tls-session-caching no", [false; 4]),
    ] {
        assert_eq!(server.client().call(&format!("CONFIG SET {settings}")), "+OK");
        assert_eq!([ann, ann, bob, ann].map(resumes), expected, "{settings}");
    }
}

#[test]
fn what_is_not_tls_is_dropped_and_does_not_flood_the_log() {
    let server = TlsServer::start(&Pki::new(), "--io-threads 1");
    let started = Instant::now();
    let too_long = [[22, 3, 1, 0, 4, 1, 255, 255, 255].as_slice(), &noise(100)].concat();
    for bytes in [b"PING\r\n".to_vec(), too_long, noise(100_000)].iter().cycle().take(90) {
        let mut client = Client::tcp(loopback(server.tls_port)).unwrap();
        let (_, mut reply) = (client.stream().write_all(bytes), Vec::new());
        let _ = client.stream().read_to_end(&mut reply);
        assert!(reply.len() <= 7 && client.is_closed(), "{reply:?}");
    }
    assert_has(&server.log(), "is not TLS");
    assert!(
        server.log().matches("cannot set up").count() as u64 <= started.elapsed().as_secs() + 1
    );
    assert_eq!(server.tls_client().call("PING"), "+PONG");
}

#[test]
fn handshakes_that_never_end_are_bounded_give_way_and_time_out() {
    let server = TlsServer::start(&Pki::new(), "--maxclients 40");
    let (mut plain, mut early) = (server.client(), server.tls_client());
    assert_eq!(early.call("PING"), "+PONG");
    let (descriptors, started) = (server.descriptors(), Instant::now());
    let mut silent =
        Vec::from_iter((0..15).map(|_| Client::tcp(loopback(server.tls_port)).unwrap()));
    silent[14].write([22, 3, 1]);
    eventually("they have all places", || plain.number("connected_clients") >= 2 + 10);
    assert!((0..50).all(|_| early.number("connected_clients") <= 2 + 10));

    assert_eq!(server.tls_client().call("PING"), "+PONG");
    assert!(started.elapsed() < Duration::from_secs(9));
    assert!(silent.iter_mut().all(Client::is_closed));
    assert!(started.elapsed() > Duration::from_secs(10));
    eventually("nothing is left", || server.descriptors() == descriptors);
}

#[test]
fn a_flood_of_handshakes_leaves_the_core_to_its_clients() {
    let server = TlsServer::start(&Pki::new(), "--io-threads 1");
    let (mut client, mut hello) = (server.tls_client(), Vec::new());
    session(&server.config).write_tls(&mut hello).unwrap();
    assert_eq!(client.call("PING"), "+PONG");
    let (answered, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    let mut between = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..5 {
                let open = |_| Client::tcp(loopback(server.tls_port)).unwrap();
                let mut flood = Vec::from_iter((0..300).map(open));
                flood.iter_mut().for_each(|it| it.write(&hello));
                for mut client in flood {
                    answered.fetch_add(usize::from(!client.is_closed()), Relaxed);
                }
            }
            is_over.store(true, Relaxed);
        });
        let started = Instant::now();
        while !is_over.load(Relaxed) && started.elapsed() < PATIENCE {
            let before = answered.load(Relaxed);
            assert_eq!(client.call("PING"), "+PONG");
            between.push(answered.load(Relaxed) - before);
        }
    });
    // Counted and not timed, so that a busy machine changes nothing. Unpaced, a request waits for
    // a hundred handshakes at a time.
    assert_eq!(answered.into_inner(), 1500);
    let in_short_waits: usize = between.iter().filter(|&&count| count < 40).sum();
    assert!(in_short_waits > 400, "{in_short_waits}");
}

#[test]
fn a_client_over_maxclients_is_told_so() {
    let server = TlsServer::start(&Pki::new(), "--maxclients 2");
    let mut admitted = [(); 2].map(|()| {
        let mut client = server.tls_client();
        ping(&mut client).unwrap();
        client
    });
    assert_eq!(server.tls_client().call("PING"), "-ERR max number of clients reached");
    assert_eq!(admitted[0].number("rejected_connections"), 1);
}

#[test]
#[ignore = "needs an address that is not loopback: set RDMA_KV_TEST_ADDR"]
fn protected_mode_refuses_a_client_from_any_address_but_loopback() {
    let ip = device_ip();
    let server = TlsServer::start(&Pki::new(), &format!("--rdma-port 0 --bind 127.0.0.1 {ip}"));
    let ping = || connect_to((ip, server.tls_port).into(), &server.config).call("PING");
    assert_has(&ping(), "-DENIED Running in protected mode");
    assert_eq!(server.tls_client().call("CONFIG SET protected-mode no"), "+OK");
    assert_eq!(ping(), "+PONG");
}
