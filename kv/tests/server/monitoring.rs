//! `INFO`, the Prometheus endpoint and `--check`.

use std::env;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::client::Client;
use crate::process::{BINARY, PATIENCE, Server, assert_has, free_port, loopback};

fn http(port: u16, request: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(loopback(port)).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// The exit status and the report.
fn check(flags: &str) -> (Option<i32>, String) {
    let flags = format!("--check --bind 127.0.0.1 --io-threads 1 --port {} {flags}", free_port());
    let output = Command::new(BINARY).args(flags.split_whitespace()).output().unwrap();
    (output.status.code(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn info_reports_each_core_and_only_when_asked_the_devices() {
    let server = Server::start("");
    let (mut first, mut second) = (server.client(), server.client());
    assert_eq!([first.call("PING"), second.call("PING"), second.call("PING")], ["+PONG"; 3]);
    assert_has(&first.info("core1"), "clients=1,commands=2,input_bytes=12,");
    assert_eq!(first.info("rdma_connections"), "0");
    assert!(!first.call("INFO").contains("rdma_devices"));
    assert_has(&first.call("INFO rdma"), "rdma_devices:");
}

#[test]
fn metrics_are_the_figures_of_info() {
    let (server, port) = (Server::start(""), free_port());
    let mut client = server.client();
    assert_eq!(client.setting("metrics-port"), "0");
    assert_eq!(client.call(&format!("CONFIG SET metrics-port {port}")), "+OK");
    assert_has(&server.log(), &format!("listening on http://127.0.0.1:{port}/metrics"));
    assert_eq!(client.call("SET k v"), "+OK");

    let response = http(port, "GET /metrics?x=1 HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200 OK\r\n"));
    assert_has(head, &format!("Content-Length: {}\r\n", body.len()));
    for sample in [
        "connected_clients 1",
        "db_keys{db=\"0\"} 1",
        "command_calls{command=\"set\"} 1",
        "core_clients{core=\"1\"} 0",
        "rdma_errors 0",
    ] {
        assert_has(body, &format!("\nrdma_kv_{sample}\n"));
    }
    assert!(http(port, "HEAD /metrics HTTP/1.0\n\n").ends_with("close\r\n\r\n"));
    assert_has(&http(port, "GET / HTTP/1.1\r\n\r\n"), " 404 ");
    assert_has(&http(port, "POST /metrics HTTP/1.1\r\n\r\n"), " 405 ");
    assert_has(&http(port, &"x".repeat(9000)), " 431 ");

    assert_eq!(client.call("CONFIG SET metrics-port 0"), "+OK");
    assert!(TcpStream::connect(loopback(port)).is_err());
}

#[test]
fn silent_scrapers_are_few_and_are_dropped() {
    let port = free_port();
    let server = Server::start(&format!("--metrics-port {port}"));
    let started = Instant::now();
    let mut silent = [(); 8].map(|()| Client::tcp(loopback(port)).unwrap());
    assert_eq!(server.client().call("PING"), "+PONG");
    assert_has(&http(port, "GET /metrics HTTP/1.1\r\n\r\n"), " 200 ");
    assert!(started.elapsed() >= Duration::from_secs(5), "it waited for its turn");
    assert!(silent.iter_mut().all(Client::is_closed));
}

#[test]
fn check_fails_where_a_start_would() {
    let (status, report) = check("--hz 1 --protected-mode no");
    assert_eq!(status, Some(0), "{report}");
    for finding in [
        "io_uring: ",
        "no effect here: hz",
        "set requirepass",
        "ok       can listen on TCP 127.0.0.1",
    ] {
        assert_has(&report, finding);
    }
    let taken = TcpListener::bind(loopback(0)).unwrap();
    for (flags, finding) in [
        (
            format!("--port {}", taken.local_addr().unwrap().port()).as_str(),
            "to fix: stop what listens there",
        ),
        ("--port 0", "error    there is nowhere to listen"),
        ("--dir /dev/null", "error    cannot use \"/dev/null\" as dir"),
        ("--logfile absent/log", "error    logfile: No such file"),
        ("--unixsocket absent/sock", "error    cannot listen on Unix socket"),
        ("--server-cpulist 1023", "error    cores: "),
    ] {
        let (status, report) = check(flags);
        assert_eq!(status, Some(1), "{report}");
        assert_has(&report, finding);
    }
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn check_and_info_describe_the_device() {
    let address = env::var("RDMA_KV_TEST_ADDR").expect("RDMA_KV_TEST_ADDR is a device's address");
    let (status, report) = check(&format!("--rdma-bind {address}"));
    assert_eq!(status, Some(0), "{report}");
    println!("{report}");
    for finding in [": active, MTU ", "locked memory: ", &format!("can listen on RDMA {address}")] {
        assert_has(&report, finding);
    }

    let server = Server::start(&format!("--rdma-bind {address}"));
    let mut client =
        Client::rdma((address.parse::<std::net::IpAddr>().unwrap(), server.port).into()).unwrap();
    assert_eq!([client.info("rdma_connections"), client.info("rdma_queue_pairs")], ["1", "1"]);
    assert!(client.info("rdma_pinned_bytes").parse::<usize>().unwrap() >= 64 << 10);
    let name = &rdma_kv::fabric::devices().unwrap()[0].name;
    assert_has(&client.call("INFO rdma"), &format!("rdma_device_{name}:ports="));
}
