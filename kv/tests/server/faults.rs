//! Whatever happens to some RDMA clients, the others are served, and everything is given back.

use std::fs::File;
use std::io::{Seek, Write};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use futures::{AsyncReadExt, AsyncWriteExt, StreamExt, stream};
use rdma_kv::block_on;
use rdma_kv::fabric::{Buffer, Message, Options, QueuePair, Remote};
use rdma_kv_protocol::stream::{Stream, StreamOptions};

use crate::client::Client;
use crate::clients::crowd;
use crate::process::{BINARY, Server, assert_has, eventually};
use crate::rdma::on_device;

const FLAGS: &str = "--bind * --rdma-rx-size 64kb --poll-mode sleep";
const CLI: &str = env!("CARGO_BIN_EXE_rdma-kv-cli");

fn holdings(server: &Server, admin: &mut Client) -> (usize, [String; 3]) {
    (
        server.descriptors(),
        ["rdma_queue_pairs", "rdma_memory_regions", "rdma_pinned_bytes"].map(|it| admin.info(it)),
    )
}

fn survives(server: &Server, fault: impl FnOnce(&mut Client)) {
    let mut admin = server.client();
    admin.call("PING");
    let baseline = holdings(server, &mut admin);
    let mut bystander = Client::rdma(on_device(server.port)).unwrap();
    assert_eq!(bystander.call("SET kept 1"), "+OK");
    fault(&mut admin);
    assert_eq!(bystander.call("INCR kept"), ":2");
    // A large value that has been sent stays pinned for as long as it is stored.
    admin.call("FLUSHALL");
    drop(bystander);
    eventually(&format!("it holds {baseline:?} again"), || {
        thread::sleep(Duration::from_millis(200));
        holdings(server, &mut admin) == baseline
    });
}

/// A client process, which is killed when this is dropped.
struct Victim(Child);

impl Victim {
    fn start(program: &str, address: SocketAddr, args: &str, input: impl Into<Stdio>) -> Self {
        let mut command = Command::new(program);
        command.args([
            "--rdma",
            "-h",
            &address.ip().to_string(),
            "-p",
            &address.port().to_string(),
        ]);
        Self(
            command
                .args(args.split(' '))
                .stdin(input)
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Victim {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn await_growth(admin: &mut Client, field: &str, by: u64) {
    let before: u64 = admin.info(field).parse().unwrap();
    eventually(field, || admin.info(field).parse::<u64>().unwrap() >= before + by);
}

fn shell(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

async fn connect(address: SocketAddr) -> Stream {
    Stream::connect(address, &StreamOptions::new().rx_size(4096)).await.unwrap()
}

async fn ping(stream: &mut Stream) {
    let mut reply = [0; 7];
    stream.write_all(b"PING\r\n").await.unwrap();
    stream.read_exact(&mut reply).await.unwrap();
    assert_eq!(&reply, b"+PONG\r\n");
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn clients_are_killed_mid_handshake_mid_request_and_mid_reply() {
    let server = Server::start(FLAGS);
    let address = on_device(server.port);
    survives(&server, |admin| {
        let connecting =
            Victim::start(env!("CARGO_BIN_EXE_rdma-kv-bench"), address, "-c 500", Stdio::null());
        await_growth(admin, "total_connections_received", 10);
        drop(connecting);

        let mut value: File = tempfile::tempfile().unwrap();
        value.write_all(&vec![b'v'; 64 << 20]).and_then(|()| value.rewind()).unwrap();
        let sending = Victim::start(CLI, address, "-x SET torn", value);
        await_growth(admin, "total_net_input_bytes", 500_000);
        drop(sending);

        admin.call("SETRANGE large 67108863 x");
        let receiving = Victim::start(CLI, address, "GET large", Stdio::null());
        await_growth(admin, "total_net_output_bytes", 2_000_000);
        drop(receiving);
        eventually("they have gone", || admin.info("rdma_clients") == "1");
        assert_eq!(admin.call("EXISTS torn"), ":0");
    });
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn a_thousand_clients_come_and_go() {
    let server = Server::start(FLAGS);
    let visit = async |_| ping(&mut connect(on_device(server.port)).await).await;
    survives(&server, |_| block_on(stream::iter(0..1000).for_each_concurrent(8, visit)).unwrap());
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn ten_thousand_tcp_and_five_hundred_rdma_clients_are_all_answered() {
    let server = Server::start(&format!("{FLAGS} --maxclients 11000"));
    let mut ask_tcp_clients = crowd(&server, 10_000);
    block_on(async {
        let connecting = stream::iter(0..500).map(|_| connect(on_device(server.port)));
        let mut streams: Vec<_> = connecting.buffer_unordered(8).collect().await;
        stream::iter(&mut streams).for_each_concurrent(32, ping).await;
        ask_tcp_clients();
        assert_eq!(server.client().info("connected_clients"), "10501");
    })
    .unwrap();
}

/// A connection with no protocol on it, and the buffer that the server has offered.
async fn bare(address: SocketAddr) -> (QueuePair, Remote) {
    let (pair, mut offer) = (QueuePair::connect(address, &Options::new()).await.unwrap(), [0; 32]);
    assert_eq!(pair.recv(&mut offer).await.unwrap(), Some(Message::Data(32)));
    let [_, _, addr, rest] = std::array::from_fn(|n| u64::from_be_bytes(offer.as_chunks().0[n]));
    (pair, Remote { addr, len: rest >> 32, key: rest as u32 })
}

fn control(opcode: u64, addr: u64, len: u64) -> Buffer {
    Buffer::copy_of([opcode << 48, 0, addr, len << 32].map(u64::to_be_bytes).as_flattened())
        .unwrap()
}

async fn request(
    pair: &QueuePair,
    to: Remote,
    text: &str,
    immediate: usize,
) -> std::io::Result<()> {
    pair.write_with_immediate(Buffer::copy_of(text.as_bytes()).unwrap(), to, immediate as u32)
        .await
        .0
}

async fn ended(pair: QueuePair) {
    let end = async { while let Ok(Some(_)) = pair.recv(&mut [0; 32]).await {} };
    rdma_kv::time::timeout(Duration::from_secs(30), end).await.expect("the server hangs up");
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn peers_break_the_protocol() {
    let server = Server::start(FLAGS);
    let address = on_device(server.port);
    let faults = async |admin: &mut Client| {
        for message in [Buffer::zeroed(31).unwrap(), control(9, 0, 0), control(3, 4096, 0)] {
            let (pair, _) = bare(address).await;
            let _ = pair.send(message).await;
            ended(pair).await;
        }
        let (pair, rx) = bare(address).await;
        let _ = request(&pair, rx, "PING\r\n", 65_537).await;
        ended(pair).await;

        // The server allocates nothing for an offer of 4 GiB, and finds out when it writes there.
        let (pair, rx) = bare(address).await;
        pair.send(control(3, 4096, u32::MAX.into())).await.0.unwrap();
        let _ = request(&pair, rx, "PING\r\n", 6).await;
        ended(pair).await;

        let ((thief, _), (owner, rx)) = (bare(address).await, bare(address).await);
        assert!(request(&thief, rx, "SET stolen 1\r\n", 14).await.is_err());
        // The owner never offers a buffer. Its own bytes are run, and its replies wait.
        request(&owner, rx, "INCR owner\r\n", 12).await.unwrap();
        eventually("it has run", || admin.call("MGET owner stolen") == "*2 $1 1 $-1");

        let mut deaf = connect(address).await;
        deaf.write_all(b"SETRANGE large 9999999 x\r\nGET large\r\nINCR deaf\r\n").await.unwrap();
        deaf.flush().await.unwrap();
        eventually("it has run", || admin.call("GET deaf") == "$1 1");
        ping(&mut connect(address).await).await;
    };
    survives(&server, |admin| block_on(faults(admin)).unwrap());
}

#[test]
#[ignore = "needs the guest: set RDMA_KV_TEST_ADDR"]
fn guest_only_the_locked_memory_limit_runs_out() {
    // Root ignores the limit unless it gives up this capability, and is charged for all its processes.
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-ipc_lock", "prlimit", "--memlock=8388608", BINARY]);
    let server = Server::spawn(command, "--bind * --rdma-rx-size 1mb").ready();
    assert_has(&server.log(), "allows about 3 RDMA clients");
    survives(&server, |_| {
        let connect = |_| Client::rdma(on_device(server.port)).ok();
        let admitted = Vec::from_iter((0..12).filter_map(connect));
        eventually("the cause is logged", || {
            server.log().contains("the locked-memory limit is 8 MiB")
        });
        drop(admitted);
    });
}

#[test]
#[ignore = "needs the guest: set RDMA_KV_TEST_ADDR2"]
fn guest_only_a_link_drops() {
    let server = Server::start(FLAGS);
    let ip = env::var("RDMA_KV_TEST_ADDR2").unwrap();
    survives(&server, |admin| {
        let victim = Victim::start(
            CLI,
            (ip.parse::<std::net::IpAddr>().unwrap(), server.port).into(),
            "BLPOP q 0",
            Stdio::null(),
        );
        eventually("it is blocked", || admin.info("blocked_clients") == "1");
        // Stopped, so that it cannot be the client that notices.
        shell(&format!(
            "kill -STOP {}; ip link set roce1 down; ip address del {ip}/24 dev roce1",
            victim.0.id()
        ));
        let dropped = Instant::now();
        eventually("the server notices", || admin.info("blocked_clients") == "0");
        println!("noticed after {:?}", dropped.elapsed());
        shell(&format!("ip address add {ip}/24 dev roce1; ip link set roce1 up"));
    });
}

#[test]
#[ignore = "needs the guest: set RDMA_KV_TEST_ADDR"]
fn guest_only_the_device_is_removed() {
    shell(
        "ip link add roce9 type dummy; ip address add 203.0.113.9/24 dev roce9; ip link set roce9 up",
    );
    shell("rdma link add rxe9 type rxe netdev roce9");
    let server = Server::start("--rdma-bind 203.0.113.9");
    let victim =
        Victim::start(CLI, ([203, 0, 113, 9], server.port).into(), "BLPOP q 0", Stdio::null());
    let mut admin = server.client();
    eventually("it is blocked", || admin.info("blocked_clients") == "1");
    // Soft-RoCE completes this only once every process has closed the device.
    let mut removal = Command::new("rdma").args(["link", "delete", "rxe9"]).spawn().unwrap();
    eventually("its clients are dropped", || admin.info("rdma_clients") == "0");
    assert_eq!([admin.call("RPUSH q x"), server.client().call("LLEN q")], [":1", ":1"]);
    drop((victim, server));
    eventually("the device has gone", || removal.try_wait().unwrap().is_some());
    shell("ip link delete roce9");
}
