//! Each limit on clients, crossed on each transport.

use std::io::Write;

use rdma_kv::fabric::Address;

use crate::client::{Client, Pipe};
use crate::process::{Server, assert_has, eventually};
use crate::rdma::{device_ip, on_device};

#[derive(Clone, Copy, PartialEq)]
enum Transport {
    Tcp,
    Unix,
    Shm,
    Rdma,
}

/// A server, a client on TCP that administers it, and the transport of all other clients.
struct Rig {
    server: Server,
    admin: Client,
    transport: Transport,
}

impl Rig {
    fn start(transport: Transport, flags: &str) -> Self {
        let rdma = if transport == Transport::Rdma {
            format!("--rdma-bind {}", device_ip())
        } else {
            String::new()
        };
        let server = Server::start(&format!(
            "--unixsocket unix --shmsocket shm --rdma-rx-size 64kb {rdma} {flags}"
        ));
        let mut admin = server.client();
        admin.call("CLIENT NO-EVICT on");
        Self { server, admin, transport }
    }

    fn connect(&self) -> Client<Box<dyn Pipe>> {
        match self.transport {
            Transport::Tcp => self.server.client().boxed(),
            Transport::Unix => Client::unix(&self.server.dir.path().join("unix")).boxed(),
            Transport::Shm => {
                Client::fabric(Address::Shm(self.server.dir.path().join("shm"))).unwrap().boxed()
            }
            Transport::Rdma => Client::rdma(on_device(self.server.port)).unwrap().boxed(),
        }
    }

    fn named(&self, name: &str, command: &str) -> Client<Box<dyn Pipe>> {
        let mut client = self.connect();
        client.call(&format!("CLIENT SETNAME {name}"));
        client.write(format!("{command}\r\n"));
        client
    }

    fn set(&mut self, setting: &str) {
        assert_eq!(self.admin.call(&format!("CONFIG SET {setting}")), "+OK");
    }

    /// A field of the named client's line, if it is connected.
    fn field(&mut self, name: &str, field: &str) -> Option<String> {
        let line = self.admin.call(&format!("CLIENT LIST NAME {name}"));
        line.split_whitespace()
            .find_map(|it| it.strip_prefix(field)?.strip_prefix('='))
            .map(Into::into)
    }

    fn await_gone(&mut self, name: &str) {
        eventually("the client is dropped", || self.field(name, "id").is_none());
    }

    /// Publishes until a subscriber that does not read has `bytes` waiting, or is dropped.
    fn flood(&mut self, name: &str, bytes: usize) {
        eventually("it has subscribed", || self.field(name, "sub").unwrap() == "1");
        eventually("its output has piled up", || {
            self.admin.send(&[b"PUBLISH", name.as_bytes(), &[b'm'; 100_000]]);
            self.admin.reply();
            self.field(name, "omem")
                .is_none_or(|waiting| waiting.parse::<usize>().unwrap() >= bytes)
        });
    }
}

fn maxclients(transport: Transport) {
    let mut rig = Rig::start(transport, "--maxclients 2");
    let [mut second, mut third] = [(); 2].map(|()| rig.connect());
    // The server may have hung up already.
    let _ = third.stream().write_all(b"PING\r\n");
    assert_eq!(third.reply(), "-ERR max number of clients reached");
    assert!(third.is_closed());
    assert_eq!(second.call("QUIT"), "+OK");
    eventually("its place is free", || rig.admin.info("connected_clients") == "1");
    assert_eq!(rig.connect().call("PING"), "+PONG");
    assert_eq!(rig.admin.info("rejected_connections"), "1");
}

fn input(transport: Transport) {
    let mut rig = Rig::start(transport, "--client-query-buffer-limit 1mb");
    let mut greedy = rig.named("greedy", "*2\r\n$4\r\nECHO\r\n$500000000");
    greedy.write("a few bytes");
    eventually("they have arrived", || rig.field("greedy", "qbuf").unwrap() == "37");
    assert!(rig.field("greedy", "tot-mem").unwrap().parse::<usize>().unwrap() < 300_000);
    // The server may hang up before it has all of this.
    let _ = greedy.stream().write_all(&vec![0; 1_100_000]);
    rig.await_gone("greedy");

    let mut queuer = rig.named("queuer", "MULTI");
    let _ =
        queuer.stream().write_all(format!("ECHO {}\r\n", "x".repeat(50_000)).repeat(30).as_bytes());
    rig.await_gone("queuer");
    assert_eq!(rig.admin.info("client_query_buffer_limit_disconnections"), "2");

    rig.set("proto-max-bulk-len 1mb");
    let mut client = rig.connect();
    assert_has(&client.call("SETRANGE k 1048576 x"), "exceeds maximum allowed size");
    assert_eq!(client.call("*1\r\n$1048577"), "-ERR Protocol error: invalid bulk length");
}

fn output(transport: Transport) {
    let mut rig =
        Rig::start(transport, "--client-output-buffer-limit normal 1mb 0 0 pubsub 1mb 0 0");
    rig.admin.call("SETRANGE k 2000000 x");
    let _normal = rig.named("normal", "GET k");
    rig.await_gone("normal");
    let _hard = rig.named("hard", "SUBSCRIBE hard");
    rig.flood("hard", usize::MAX);

    rig.set("client-output-buffer-limit 'pubsub 0 100kb 1000'");
    let _soft = rig.named("soft", "SUBSCRIBE soft");
    rig.flood("soft", 6_000_000);
    assert!(rig.field("soft", "id").is_some());
    rig.set("client-output-buffer-limit 'pubsub 0 100kb 1'");
    rig.await_gone("soft");
    assert_eq!(rig.admin.info("client_output_buffer_limit_disconnections"), "3");
}

fn memory(transport: Transport) {
    let mut rig = Rig::start(transport, "--maxmemory 100mb");
    let _clients =
        [("spared", 16), ("large", 12), ("middling", 8), ("small", 1)].map(|(name, count)| {
            let spare = if name == "spared" { "on" } else { "off" };
            let queued = format!("\r\nECHO {}", "x".repeat(60_000)).repeat(count);
            let client = rig.named(name, &format!("CLIENT NO-EVICT {spare}\r\nMULTI{queued}"));
            eventually("all is queued", || rig.field(name, "multi").unwrap() == count.to_string());
            client
        });
    let registered =
        if matches!(transport, Transport::Shm | Transport::Rdma) { 64 << 10 } else { 0 };
    assert!(rig.field("small", "tot-mem").unwrap().parse::<usize>().unwrap() > 60_000 + registered);
    rig.set("maxmemory-clients 2%");
    rig.await_gone("large");
    assert!(
        ["spared", "middling", "small"].into_iter().all(|name| rig.field(name, "id").is_some())
    );
    assert_eq!(rig.admin.info("evicted_clients"), "1");
}

fn idleness(transport: Transport) {
    let mut rig = Rig::start(transport, "");
    let _waiting = [rig.named("subscriber", "SUBSCRIBE c"), rig.named("blocked", "BLPOP q 0")];
    let _idle = rig.named("idle", "PING");
    rig.set("timeout 2");
    rig.await_gone("idle");
    assert_eq!(
        [rig.field("subscriber", "flags"), rig.field("blocked", "flags")]
            .map(|it| it.unwrap().remove(0)),
        ['P', 'b']
    );
}

fn password(transport: Transport) {
    let mut rig = Rig::start(transport, "--slowlog-log-slower-than 0");
    rig.set("requirepass hunter2");
    for (request, error) in [("*11", "multibulk"), ("*1\r\n$16385", "bulk")] {
        assert_eq!(
            rig.connect().call(request),
            format!("-ERR Protocol error: unauthenticated {error} length")
        );
    }
    let mut client = rig.connect();
    for (request, code) in [
        ("GET k", "-NOAUTH"),
        ("HELLO 3", "-NOAUTH"),
        ("AUTH hunter", "-WRONGPASS"),
        ("AUTH hunter2hunter2", "-WRONGPASS"),
    ] {
        assert!(client.call(request).starts_with(code), "{request}");
    }
    client.write(format!(
        "HELLO 2 AUTH default hunter2\r\n*2\r\n$6\r\nEXISTS\r\n$20000\r\n{}\r\n",
        "k".repeat(20_000)
    ));
    assert_eq!([&client.reply()[..3], &client.reply()], ["*14", ":0"]);
    assert_eq!(
        [client.call("RESET"), client.call("PING")],
        ["+RESET", "-NOAUTH Authentication required."]
    );
    assert!(
        !rig.admin.call("SLOWLOG GET -1").contains("hunter")
            && !rig.server.log().contains("hunter")
    );
}

fn fairness(transport: Transport) {
    let mut rig = Rig::start(transport, "--io-threads 1");
    let (mut deep, mut quiet) = (rig.connect(), rig.connect());
    const DEPTH: u32 = 60_000;
    rig.admin.call("CLIENT PAUSE 100000 WRITE");
    deep.write("INCR n\r\n".repeat(DEPTH as usize));
    eventually("the pipeline has arrived", || {
        rig.admin.call("CLIENT LIST").contains(&format!("qbuf={} ", 8 * DEPTH))
    });
    // Held by the same pause, and so run as soon as it has a turn.
    quiet.write("INCRBY n 0\r\n");
    eventually("it has arrived too", || rig.admin.call("CLIENT LIST").contains("qbuf=12 "));
    rig.admin.call("CLIENT UNPAUSE");
    assert!(quiet.reply()[1..].parse::<u32>().unwrap() < DEPTH / 2);
    assert!((1..=DEPTH).all(|n| deep.reply() == format!(":{n}")));
}

macro_rules! on_each_transport {
    ($($limit:ident),*) => {$(
        mod $limit {
            use super::Transport::*;

            #[test]
            fn on_sockets_and_shm() {
                [Tcp, Unix, Shm].into_iter().for_each(super::$limit);
            }

            #[test]
            #[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
            fn on_rdma() {
                super::$limit(Rdma);
            }
        }
    )*};
}

on_each_transport!(maxclients, input, output, memory, idleness, password, fairness);
