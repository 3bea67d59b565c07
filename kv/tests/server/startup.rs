//! Flags, failures to start, signals, and a server inside another program.

use std::net::TcpListener;
use std::process::Command;

use rdma_kv::{Config, fabric, spawn_blocking};
use rustix::process::Signal;

use crate::client::Client;
use crate::process::{BINARY, Server, assert_has, free_port, loopback};

#[test]
fn flags_show_in_config_get() {
    let server =
        Server::start("--io-threads 3 --poll-mode=sleep --rdma-comp-vector 1 --RDMA-RX-SIZE 2mb");
    let mut client = server.client();
    let names = ["io-threads", "poll-mode", "rdma-completion-vector", "rdma-rx-size"];
    assert_eq!(names.map(|name| client.setting(name)), ["3", "sleep", "1", "2097152"]);
    assert_eq!(client.info("clients_per_core"), "1,0,0");
}

#[test]
fn a_failed_start_names_its_cause() {
    let taken = TcpListener::bind(loopback(0)).unwrap();
    for (flags, cause) in [
        ("--prot 1", "unknown setting \"prot\""),
        ("--port", "--port needs a value"),
        ("--port 1 2", "--port takes one value"),
        ("--port 70000", "between 0 and 65535"),
        ("--port 0", "nowhere to listen"),
        (&format!("--port {}", taken.local_addr().unwrap().port()), "already in use"),
        ("--bind 203.0.113.1", "cannot listen on TCP 203.0.113.1"),
        ("--rdma-bind 203.0.113.1", "cannot listen on RDMA 203.0.113.1"),
        ("--rdma-rx-size 1k", "between 65536 and 16777216"),
        ("--poll-mode lazy", "adaptive, busy, sleep"),
        ("--server-cpulist 1023", "1023"),
        ("--save 60", "Invalid save parameters"),
        ("--dir /dev/null", "Not a directory"),
    ] {
        assert_has(&Server::failure(flags), cause);
    }
}

#[test]
fn by_default_rdma_is_served_if_there_is_a_device() {
    let server = Server::start("--bind * -::*");
    let port = server.client().setting("rdma-port");
    let log = server.log();
    let about_rdma: Vec<_> = log.lines().filter(|line| line.contains("RDMA")).collect();
    if fabric::devices().unwrap_or_default().is_empty() {
        assert_eq!((about_rdma.len(), port.as_str()), (1, "0"), "{log}");
        assert_has(about_rdma[0], "there is no RDMA device (for Soft-RoCE");
        assert_has(&Server::failure("--rdma-port 6379"), "there is no RDMA device");
    } else {
        assert_eq!(port, server.port.to_string());
        assert_has(about_rdma[0], &format!("listening on RDMA 0.0.0.0:{port}"));
    }
}

#[test]
fn help_and_version_print_and_exit() {
    for (flag, text) in [("--help", "--rdma-port <port>"), ("-v", env!("CARGO_PKG_VERSION"))] {
        let output = Command::new(BINARY).arg(flag).output().unwrap();
        assert!(output.status.success());
        assert_has(str::from_utf8(&output.stdout).unwrap(), text);
    }
}

#[test]
fn a_signal_stops_it_cleanly() {
    for (signal, mode) in [(Signal::TERM, "sleep"), (Signal::INT, "busy")] {
        let mut server = Server::start(&format!("--unixsocket kv.sock --poll-mode {mode}"));
        let mut client = server.client();
        assert_eq!(client.call("PING"), "+PONG");
        assert!(server.stop(signal).success(), "{}", server.log());
        assert!(client.is_closed());
        assert!(!server.dir.path().join("kv.sock").exists());
    }
}

#[rdma_kv::test(cores = 2)]
async fn an_embedded_server_saves_gives_back_its_port_and_drops_its_clients() {
    let (port, dir) = (free_port(), tempfile::tempdir().unwrap());
    let mut config =
        Config::from_args(["--port", &port.to_string(), "--bind", "127.0.0.1"]).unwrap();
    config.set("dir", dir.path().to_str().unwrap()).unwrap();
    for expected in [":1", ":2"] {
        let server = rdma_kv::Server::start(config.clone()).await.unwrap();
        let visit = spawn_blocking(move || {
            let mut client = Client::tcp(loopback(port)).unwrap();
            assert_eq!(client.call("INCR n"), expected);
            client
        });
        let mut client = visit.await.unwrap();
        server.shutdown().await.unwrap();
        assert!(spawn_blocking(move || client.is_closed()).await.unwrap());
    }
}
