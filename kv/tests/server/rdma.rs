//! The RDMA listener, on a real device.

use std::env;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use rustix::process::Signal;

use crate::client::Client;
use crate::connections::pattern;
use crate::process::{BINARY, Server, assert_has, eventually, free_port};

pub(crate) fn device_ip() -> IpAddr {
    let address = env::var("RDMA_KV_TEST_ADDR");
    address.expect("RDMA_KV_TEST_ADDR is an address of an RDMA device").parse().unwrap()
}

pub(crate) fn on_device(port: u16) -> SocketAddr {
    (device_ip(), port).into()
}

fn answers(port: u16) -> bool {
    Client::rdma(on_device(port)).is_ok_and(|mut client| client.call("PING") == "+PONG")
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn rdma_and_tcp_share_a_port_and_the_data() {
    let mut server = Server::start("--bind * -::* --rdma-rx-size 64kb");
    let mut clients = [(); 2].map(|()| Client::rdma(on_device(server.port)).unwrap());
    let (mut tcp, value) = (server.client(), pattern(300_000));
    clients[0].send(&[b"SET", b"k", &value]);
    assert_eq!(clients[0].reply(), "+OK");
    clients[1].write("GET k\r\n");
    tcp.write("GET k\r\n");
    assert!(clients[1].bulk() == value && tcp.bulk() == value);
    assert_eq!([tcp.info("rdma_clients"), tcp.info("clients_per_core")], ["2", "2,1"]);

    assert_eq!(clients[0].call("*x"), "-ERR Protocol error: invalid multibulk length");
    assert!(clients[0].is_closed());
    assert_eq!(clients[1].call("PING"), "+PONG");
    assert!(server.stop(Signal::TERM).success());
    assert!(clients[1].is_closed());
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn a_server_bound_to_loopback_is_not_on_the_device() {
    let server = Server::start("");
    assert!(!answers(server.port));
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn the_listener_moves_or_stays() {
    let [old, new, taken] = [(); 3].map(|()| free_port());
    let _other = Server::start(&format!("--rdma-port {taken}"));
    let _server = Server::start(&format!("--rdma-port {old}"));
    let mut client = Client::rdma(on_device(old)).unwrap();

    assert_eq!(client.call(&format!("CONFIG SET rdma-port {new}")), "+OK");
    assert!(answers(new) && !answers(old));
    for bind in [&device_ip().to_string(), "*"] {
        assert_eq!(client.call(&format!("CONFIG SET rdma-bind {bind}")), "+OK");
        assert!(answers(new));
    }
    for (change, cause) in [
        (format!("rdma-port {taken}"), "is in use"),
        ("rdma-bind 203.0.113.1".into(), "203.0.113.1 is on no RDMA device"),
        (format!("rdma-bind '{} 203.0.113.1'", device_ip()), "is on no RDMA device"),
    ] {
        assert_has(&client.call(&format!("CONFIG SET {change}")), cause);
        assert!(answers(new));
        assert_eq!(client.setting("rdma-port"), new.to_string());
        assert_eq!(client.setting("rdma-bind"), "*");
    }
    assert_eq!(client.call("CONFIG SET rdma-port 0"), "+OK");
    assert!(!answers(new));

    assert_has(&Server::failure(&format!("--rdma-port {taken}")), "is in use");
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn protected_mode_refuses_tcp_from_any_address_but_loopback() {
    let server = Server::start(&format!("--bind 127.0.0.1 {}", device_ip()));
    let ping = || Client::tcp(on_device(server.port)).unwrap().call("PING");
    assert_has(&ping(), "-DENIED Running in protected mode");
    assert_eq!(server.client().call("CONFIG SET protected-mode no"), "+OK");
    assert_eq!(ping(), "+PONG");
}

#[test]
#[ignore = "needs the guest: set RDMA_KV_TEST_ADDR"]
fn guest_only_protected_mode_refuses_rdma_from_another_address() {
    // A connection to a secondary address comes from the primary one.
    let IpAddr::V4(primary) = device_ip() else { panic!("the guest's address is IPv4") };
    let [a, b, c, _] = primary.octets();
    let secondary = IpAddr::from([a, b, c, 77]);
    let ip = |verb| {
        let device = format!("$(ip -o address show to {primary} | cut -d' ' -f2)");
        let script = format!("ip address {verb} {secondary}/24 dev {device}");
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    };
    ip("add");

    let server = Server::start("--bind *");
    let mut stranger = None;
    eventually("the device has the address", || {
        stranger = Client::rdma((secondary, server.port).into()).ok();
        stranger.is_some()
    });
    let mut stranger = stranger.unwrap();
    // The server may have hung up already.
    let _ = stranger.stream().write_all(b"SET k v\r\n");
    assert_has(&stranger.reply(), "-DENIED Running in protected mode");
    assert!(stranger.is_closed());
    assert_eq!(server.client().call("CONFIG SET protected-mode no"), "+OK");
    assert_eq!(Client::rdma((secondary, server.port).into()).unwrap().call("DBSIZE"), ":0");
    ip("del");
}

#[test]
#[ignore = "needs the guest: set RDMA_KV_TEST_ADDR"]
fn guest_only_a_low_locked_memory_limit_is_named() {
    let limited = |flags: &str| {
        // Root ignores the limit unless it gives up this capability.
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set=-ipc_lock", "prlimit", "--memlock=8388608", BINARY]);
        Server::spawn(command, &format!("--rdma-rx-size 16mb {flags}"))
    };
    assert_has(&limited(&format!("--rdma-bind {}", device_ip())).failed(), "locked-memory limit");

    let server = limited("--bind *").ready();
    assert_has(&server.log(), "locked-memory limit");
    assert_eq!(server.client().setting("rdma-port"), "0");
}
