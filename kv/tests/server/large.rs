//! Values of megabytes, and what they cost the server and its other clients.

use std::process::Command;
use std::thread;

use rdma_kv::fabric::Address;

use crate::client::{Client, Pipe};
use crate::connections::pattern;
use crate::process::{BINARY, Server, eventually};
use crate::rdma::on_device;

const MIB: usize = 1 << 20;
const FLAGS: &str = "--io-threads 1 --shmsocket shm --poll-mode sleep";

type AnyClient = Client<Box<dyn Pipe>>;
type Connect = fn(&Server) -> AnyClient;

const TCP: Connect = |server| server.client().boxed();
const SHM: Connect =
    |server| Client::fabric(Address::Shm(server.dir.path().join("shm"))).unwrap().boxed();
const RDMA: Connect = |server| Client::rdma(on_device(server.port)).unwrap().boxed();

fn count(client: &mut AnyClient, field: &str) -> usize {
    client.info(field).parse().unwrap()
}

fn set(client: &mut AnyClient, key: &str, value: &[u8]) {
    client.write(format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n", key.len(), value.len()));
    client.write(value);
    client.write("\r\n");
}

fn round_trip_beside_small_gets(server: &Server, connect: Connect, len: usize) {
    let (mut large, mut small) = (connect(server), connect(server));
    small.call("SET small v");
    let value = pattern(MIB + 1).repeat(len / MIB)[..len].to_vec();
    let mut answers_during = |field, step: &mut (dyn FnMut() + Send)| {
        let start = count(&mut small, field);
        thread::scope(|scope| {
            let (step, mut answers) = (scope.spawn(step), 0);
            while !step.is_finished() {
                assert_eq!(small.call("GET small"), "$1 v");
                answers +=
                    usize::from((len / 8..len).contains(&(count(&mut small, field) - start)));
            }
            answers
        })
    };
    let during_set = answers_during("total_net_input_bytes", &mut || {
        set(&mut large, "large", &value);
        assert_eq!(large.reply(), "+OK");
    });
    let during_get = answers_during("large_value_bytes_in_place", &mut || {
        large.write("GET large\r\n");
        assert!(large.bulk() == value);
    });
    assert!(during_set > 0 && during_get > 0, "{during_set} and {during_get} were answered");
}

#[test]
fn the_largest_value_holds_nobody_up_over_tcp_or_shm() {
    for connect in [TCP, SHM] {
        round_trip_beside_small_gets(&Server::start(FLAGS), connect, 512 * MIB);
    }
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn a_value_of_64_mib_holds_nobody_up_over_rdma() {
    round_trip_beside_small_gets(&Server::start(&format!("{FLAGS} --bind *")), RDMA, 64 * MIB);
}

fn a_value_in_flight_arrives_whole(server: &Server, connect: Connect, len: usize) {
    let (mut reader, mut writer, value) = (connect(server), connect(server), pattern(len));
    for change in ["SETRANGE k 1000000 x", "DEL k", "FLUSHALL", "SET"] {
        set(&mut writer, "k", &value);
        writer.reply();
        reader.write("GET k\r\n");
        assert_eq!(reader.line(), format!("${len}"));
        match change {
            "SET" => set(&mut writer, "k", &vec![0; len]),
            _ => writer.write(format!("{change}\r\n")),
        }
        writer.reply();
        assert!(reader.payload(len) == value, "after {change}");
    }
    assert_eq!(count(&mut writer, "large_value_bytes_in_place"), 4 * len);
    assert_eq!(count(&mut writer, "large_value_bytes_copied"), 0);
}

#[test]
fn a_value_in_flight_arrives_whole_over_tcp_and_shm() {
    for connect in [TCP, SHM] {
        a_value_in_flight_arrives_whole(&Server::start(FLAGS), connect, 32 * MIB);
    }
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn a_value_in_flight_arrives_whole_over_rdma() {
    a_value_in_flight_arrives_whole(&Server::start(&format!("{FLAGS} --bind *")), RDMA, 2 * MIB);
}

#[test]
fn a_value_from_a_snapshot_is_sent_in_place_too() {
    let first = Server::start("");
    first.client().call("SETRANGE k 999999 x");
    first.client().call("SAVE");
    let second = Server::start(&format!("--shmsocket shm --dir {}", first.dir.path().display()));
    // The second has its socket in the first's directory.
    let mut client = SHM(&first);
    client.write("GET k\r\n");
    assert_eq!(client.bulk().len(), 1_000_000);
    assert_eq!(second.client().info("large_value_bytes_in_place"), "1000000");
}

/// As LMCache's connectors do: whoever finds a chunk's metadata takes its payload to be there.
#[test]
fn a_chunk_is_whole_once_its_metadata_is_there() {
    let server = Server::start("--requirepass pw");
    let [mut writer, mut reader] = [(); 2].map(|()| TCP(&server));
    assert_eq!([writer.call("AUTH pw"), reader.call("AUTH default pw")], ["+OK", "+OK"]);
    for len in [4 * MIB, 32 * MIB] {
        let payload = pattern(len);
        thread::scope(|scope| {
            scope.spawn(|| {
                set(&mut writer, "chunk:bytes", &payload);
                set(&mut writer, "chunk:meta", b"shape");
                assert_eq!([writer.reply(), writer.reply()], ["+OK", "+OK"]);
            });
            eventually("it has metadata", || reader.call("EXISTS chunk:meta") == ":1");
            reader.write("GET chunk:bytes\r\n");
            assert!(reader.bulk() == payload);
        });
        reader.write("MGET chunk:meta chunk:bytes other\r\n");
        assert_eq!([reader.line(), reader.reply()], ["*3", "$5 shape"]);
        assert!(reader.bulk() == payload && reader.reply() == "$-1");
        assert_eq!(reader.call("DEL chunk:meta chunk:bytes"), ":2");
    }
}

#[test]
#[ignore = "needs the guest: set RDMA_KV_TEST_ADDR"]
fn guest_only_values_beyond_the_locked_memory_limit_are_copied() {
    // Root ignores the limit unless it gives up this capability.
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-ipc_lock", "prlimit", "--memlock=8388608", BINARY]);
    let server = Server::spawn(command, &format!("{FLAGS} --bind *")).ready();
    let (mut local, mut remote, value) = (TCP(&server), RDMA(&server), pattern(9 * MIB));
    set(&mut local, "k", &value);
    local.reply();
    for _ in 0..2 {
        remote.write("GET k\r\n");
        assert!(remote.bulk() == value);
    }
    assert_eq!(count(&mut local, "large_value_bytes_copied"), 18 * MIB);
    assert_eq!(server.log().matches("large values are copied").count(), 1);
    assert_eq!(RDMA(&server).call("PING"), "+PONG");
}
