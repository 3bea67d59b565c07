//! Administering clients, and the server's start and end.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};

use crate::process::{BINARY, Server, assert_has, eventually, loopback};

#[test]
fn the_list_describes_clients_on_every_core() {
    let server = Server::start("");
    let (mut first, mut second) = (server.client(), server.client());
    for line in [
        "CLIENT SETNAME two",
        "CLIENT SETINFO lib-name lib",
        "SELECT 3",
        "WATCH a b",
        "MULTI",
        "GET k",
    ] {
        second.call(line);
    }
    let line = first.call("CLIENT LIST ID 2 99");
    for part in [
        "id=2 ",
        " name=two ",
        " flags=x ",
        " db=3 ",
        " multi=1 watch=2 ",
        " cmd=get ",
        " lib-name=lib ",
        " transport=tcp core=1\n",
    ] {
        assert_has(&line, part);
    }
    assert_has(&first.call("CLIENT SETINFO lib-ver \"a\\nb\""), "cannot contain spaces, newlines");
    assert_has(&first.call("CLIENT INFO"), " cmd=client|info ");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_the_list_has_valkeys_fields() {
    let fields = |server: Server| {
        Vec::from_iter(
            server
                .client()
                .call("CLIENT INFO")
                .split(' ')
                .skip(1)
                .map(|it| it.split('=').next().unwrap().to_owned()),
        )
    };
    assert_eq!(
        fields(Server::start("")),
        [fields(Server::valkey()), vec!["transport".into(), "core".into()]].concat()
    );
}

#[test]
fn kill_takes_an_address_or_filters() {
    let server = Server::start("");
    let [mut admin, mut plain, mut subscriber, mut blocked] = [(); 4].map(|()| server.client());
    subscriber.call("SUBSCRIBE c");
    blocked.write("CLIENT SETNAME b\r\nBLPOP q 0\r\n");
    blocked.reply();
    let address = plain.stream().local_addr().unwrap();
    assert_eq!(admin.call(&format!("CLIENT KILL {address}")), "+OK");
    assert_eq!(admin.call("CLIENT KILL TYPE pubsub MAXAGE 1000"), ":0");
    assert_eq!(
        [admin.call("CLIENT KILL TYPE pubsub"), admin.call("CLIENT KILL NAME b")],
        [":1", ":1"]
    );
    assert!(plain.is_closed() && subscriber.is_closed() && blocked.is_closed());
    assert_eq!(
        [admin.call("CLIENT KILL ID 1"), admin.call("CLIENT KILL 127.0.0.1:1")],
        [":0", "-ERR No such client"]
    );
    assert_eq!(admin.call("CLIENT KILL ID 1 SKIPME no"), ":1");
    assert!(admin.is_closed());
}

#[test]
fn a_pause_holds_the_data_still() {
    let server = Server::start("");
    let (mut admin, mut writer) = (server.client(), server.client());
    admin.write("SET brief v PX 500\r\nCLIENT PAUSE 100000 WRITE\r\n");
    assert_eq!([admin.reply(), admin.reply()], ["+OK", "+OK"]);
    writer.write("PING\r\nSET k v\r\n");
    assert_eq!(writer.reply(), "+PONG");
    eventually("the key has expired", || admin.call("GET brief") == "$-1");
    assert_eq!(
        [admin.call("DBSIZE"), admin.call("GET k"), admin.call("CLIENT UNPAUSE")],
        [":1", "$-1", "+OK"]
    );
    assert_eq!(writer.reply(), "+OK");
    eventually("the key has gone", || admin.call("DBSIZE") == ":1");
    assert_eq!([admin.call("CLIENT PAUSE 50"), writer.call("GET k")], ["+OK", "$1 v"]);
}

#[test]
fn replies_can_be_turned_off_or_skipped() {
    let server = Server::start("");
    let mut client = server.client();
    client.write("CLIENT REPLY OFF\r\nINCR n\r\nBLPOP q 0.01\r\nNOPE\r\nCLIENT REPLY ON\r\nCLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\n");
    assert_eq!([client.reply(), client.reply()], ["+OK", ":3"]);
}

#[test]
fn the_slow_log_names_the_client_and_cuts_long_commands() {
    let server = Server::start("--slowlog-log-slower-than 0 --slowlog-max-len 2");
    let mut client = server.client();
    client.call("CLIENT SETNAME me");
    client.call(&format!("DEL {} {}", "k".repeat(130), "x ".repeat(40)));
    let entry = client.call("SLOWLOG GET 1");
    assert!(
        entry.contains("k... (2 more bytes)")
            && entry.contains("... (11 more arguments)")
            && entry.ends_with("$2 me"),
        "{entry}"
    );
    assert_eq!(client.call("SLOWLOG LEN"), ":2");
}

#[test]
fn a_server_that_stops_first_sends_its_replies() {
    for by_signal in [true, false] {
        let mut server = Server::start("");
        let (mut reader, mut admin) = (server.client(), server.client());
        reader.write("SETRANGE k 19999999 x\r\nGET k\r\nBLPOP q 0\r\n");
        eventually("all have run", || admin.info("blocked_clients") == "1");
        let read = std::thread::spawn(move || {
            eventually("the server is stopping", || admin.is_closed());
            (reader.reply(), reader.bulk().len(), reader.is_closed())
        });
        let status = if by_signal {
            server.stop(Signal::TERM)
        } else {
            server.client().write("SHUTDOWN NOSAVE\r\n");
            server.wait()
        };
        assert!(status.success());
        assert_eq!(read.join().unwrap(), (":20000000".into(), 20_000_000, true));
    }
}

#[test]
fn maxclients_follows_the_limit_on_descriptors() {
    let limited = |limits: &str| {
        let mut command = Command::new("prlimit");
        command.args([&format!("--nofile={limits}"), BINARY]);
        Server::spawn(command, "")
    };
    let server = limited("64:148").ready();
    assert_has(&server.log(), "from 64 to 148");
    assert_has(&server.log(), "maxclients is lowered from 10000 to 100");
    let mut clients = Vec::from_iter((0..101).map(|_| server.client()));
    assert_eq!(clients.iter_mut().position(|client| client.call("PING") != "+PONG"), Some(100));
    assert_has(&clients[0].call("CONFIG SET maxclients 101"), "try with 100");
    assert_has(&limited("40:40").failed(), "room for no client");
}

/// Connects `count` clients, and returns a check that each of them gets its own answer.
pub(crate) fn crowd(server: &Server, count: usize) -> impl FnMut() + use<> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let mut clients =
        Vec::from_iter((0..count).map(|_| TcpStream::connect(loopback(server.port)).unwrap()));
    move || {
        clients.iter_mut().enumerate().for_each(|(n, client)| {
            client.write_all(format!("ECHO {n:05}\r\n").as_bytes()).unwrap()
        });
        for (n, client) in clients.iter_mut().enumerate() {
            let mut reply = [0; 11];
            client.read_exact(&mut reply).unwrap();
            assert_eq!(reply, format!("$5\r\n{n:05}\r\n").as_bytes());
        }
    }
}
