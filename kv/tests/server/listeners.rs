//! TCP and Unix listeners, and moving them.

use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;

use tempfile::TempDir;

use crate::client::Client;
use crate::process::{BINARY, Server, assert_has, free_port, loopback};

fn answers(host: [u8; 4], port: u16) -> bool {
    Client::tcp((host, port).into()).is_ok_and(|mut client| client.call("PING") == "+PONG")
}

const FIRST: [u8; 4] = [127, 0, 0, 1];
const SECOND: [u8; 4] = [127, 0, 0, 2];

#[test]
fn tcp_and_a_unix_socket_serve_the_same_data() {
    let server = Server::start("--unixsocket kv.sock");
    assert_eq!(server.client().call("SET k v"), "+OK");
    assert_eq!(Client::unix(&server.dir.path().join("kv.sock")).call("GET k"), "$1 v");
}

#[test]
fn only_a_dead_socket_is_replaced() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("kv.sock");
    let flags = format!("--port 0 --unixsocket {}", path.display());

    fs::write(&path, "precious").unwrap();
    assert_has(&Server::failure(&flags), "already in use");
    assert_eq!(fs::read(&path).unwrap(), b"precious");
    fs::remove_file(&path).unwrap();

    drop(UnixListener::bind(&path).unwrap());
    let _server = Server::start(&flags);
    assert_has(&Server::failure(&flags), "already in use");
    assert_eq!(Client::unix(&path).call("PING"), "+PONG");
}

#[test]
fn the_port_moves_and_the_pipeline_stays_in_order() {
    let server = Server::start("");
    let (mut client, port) = (server.client(), free_port());
    client.write(format!("ECHO a\r\nCONFIG SET port {port}\r\nECHO b\r\n"));
    assert_eq!([(); 3].map(|()| client.reply()), ["$1 a", "+OK", "$1 b"]);
    assert_eq!(client.setting("port"), port.to_string());
    assert!(answers(FIRST, port) && !answers(FIRST, server.port));
}

#[test]
fn addresses_widen_and_narrow_on_one_port() {
    let server = Server::start("");
    let mut client = server.client();
    for (bind, reached) in [
        ("*", [true, true]),
        ("127.0.0.2 -203.0.113.1", [false, true]),
        ("localhost", [true, false]),
        ("", [false, false]),
    ] {
        assert_eq!(client.call(&format!("CONFIG SET bind '{bind}'")), "+OK");
        assert_eq!([FIRST, SECOND].map(|host| answers(host, server.port)), reached, "{bind}");
    }
}

#[test]
fn a_failed_move_changes_nothing() {
    let server = Server::start("");
    let (mut client, taken) = (server.client(), TcpListener::bind(loopback(0)).unwrap());
    for (change, cause) in [
        (format!("port {}", taken.local_addr().unwrap().port()), "already in use"),
        // The first address displaces the old listener before the second fails.
        ("bind '* 203.0.113.1'".into(), "cannot listen on TCP 203.0.113.1"),
        (format!("rdma-port {} rdma-bind 203.0.113.1", free_port()), "cannot listen on RDMA"),
    ] {
        let reply = client.call(&format!("CONFIG SET maxclients 77 {change}"));
        assert_has(&reply, "-ERR CONFIG SET failed");
        assert_has(&reply, cause);
        assert!(answers(FIRST, server.port) && !answers(SECOND, server.port));
        assert_eq!([client.setting("maxclients"), client.setting("bind")], ["10000", "127.0.0.1"]);
    }
}

#[test]
fn a_start_waits_for_a_port_that_is_about_to_be_free() {
    let port = free_port();
    let predecessor = TcpListener::bind(loopback(port)).unwrap();
    let server = Server::spawn(std::process::Command::new(BINARY), &format!("--port {port}"));
    std::thread::sleep(std::time::Duration::from_millis(200));
    drop(predecessor);
    let _server = server.ready();
    assert_eq!(Client::tcp(loopback(port)).unwrap().call("PING"), "+PONG");
}
