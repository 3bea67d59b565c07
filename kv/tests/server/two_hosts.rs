//! A server on one host and its clients on another, over a link that loses packets and is then cut.
//! And a cluster on both hosts, with a client in Python.
//!
//! Both guests of `scripts/pair` run these tests, and each takes its own part. They keep in step
//! through files in the folder that they share, which the cable has nothing to do with.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use rdma_kv::client::{Error, Options};
use rdma_kv::fabric::{Access, Region, usage};
use rdma_kv::time::sleep;
use rdma_kv::{Client, block_on};
use rdma_kv_benches::{Endpoint, Valkey};

use crate::connections::pattern;
use crate::data::{contents, populate};
use crate::process::{Server, eventually};
use crate::replication::{PRIMARY, await_field};

const PORT: u16 = 7000;
/// Of the two nodes on each host. Their buses are 10,000 higher.
const NODE_PORTS: [u16; 2] = [7001, 7002];
const POOR: &str = "loss 1% delay 1ms";
const GOOD: &str = "loss 0%";
const CUT: &str = "loss 100%";

/// A dead peer is found within 13 s. The rest is for an emulated CPU on a busy host.
const NOTICED_WITHIN: Duration = Duration::from_secs(25);

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("{name} is set by scripts/pair"))
}

fn set_link(quality: &str) {
    let line = format!("qdisc replace dev roce0 root netem {quality}");
    assert!(Command::new("tc").args(line.split(' ')).status().unwrap().success());
}

/// Tells the other host `text`, and waits for what it says at the same step.
fn meet(step: &str, text: &str) -> String {
    let own = variable("RDMA_KV_END");
    let other = if own == "1" { "2" } else { "1" };
    fs::write(format!("/run/out/{step}.{own}"), format!("{text}\n")).unwrap();
    let deadline = Instant::now() + Duration::from_secs(400);
    loop {
        let said = fs::read_to_string(format!("/run/out/{step}.{other}")).unwrap_or_default();
        if let Some(said) = said.strip_suffix('\n') {
            return said.into();
        }
        assert!(
            !fs::exists(format!("/run/out/failed.{other}")).unwrap(),
            "the other host has failed"
        );
        assert!(Instant::now() < deadline, "the other host has not reached {step}");
        thread::sleep(Duration::from_millis(100));
    }
}

/// Spares the other host its wait, if this one fails.
struct Farewell;

impl Drop for Farewell {
    fn drop(&mut self) {
        if thread::panicking() {
            let _ = fs::write(format!("/run/out/failed.{}", variable("RDMA_KV_END")), "");
        }
    }
}

fn noticed(who: &str, cut: Instant) {
    println!("{who} noticed the cut after {:.1?}", cut.elapsed());
    assert!(cut.elapsed() < NOTICED_WITHIN);
}

#[test]
#[ignore = "needs two hosts: run it in scripts/pair"]
fn data_crosses_a_poor_link_and_both_ends_get_over_a_cut() {
    let _farewell = Farewell;
    set_link(POOR);
    if variable("RDMA_KV_END") == "1" { serve() } else { block_on(call()).unwrap() }
}

fn serve() {
    let address = variable("RDMA_KV_TEST_ADDR");
    let flags = format!(
        "{PRIMARY} --io-threads 1 --protected-mode no --rdma-bind {address} --rdma-port {PORT}"
    );
    let server = Server::start(&flags);
    let mut admin = server.client();
    populate(&server, 1);
    let idle = admin.number("rdma_memory_regions");
    meet("listening", "");
    meet("written", "");
    meet("synced", &format!("{:?}", contents(&server)));
    await_field(&server, "blocked_clients", "1");
    assert!(admin.number("sync_by_read") == 1 && admin.number("rdma_connections") >= 3);

    meet("cutting", "");
    set_link(CUT);
    let cut = Instant::now();
    await_field(&server, "rdma_connections", "0\r");
    noticed("the server", cut);
    await_field(&server, "rdma_queue_pairs", "0\r");
    assert_eq!(admin.number("connected_slaves"), 0);
    // Values stay registered for the next client, for as long as the store or the backlog has them.
    admin.call("FLUSHALL");
    admin.call("CONFIG SET repl-backlog-ttl 1");
    admin.call("SETRANGE after 20000 the-cut");
    eventually("its memory is unpinned", || admin.number("rdma_memory_regions") <= idle);

    meet("noticed", "");
    set_link(POOR);
    meet("mended", "");
    meet("written again", "");
    meet("synced again", &format!("{:?}", contents(&server)));
    meet("done", "");
}

async fn call() {
    let peer = SocketAddr::new(variable("RDMA_KV_PEER").parse().unwrap(), PORT);
    meet("listening", "");
    stock_client_works(peer);
    let flags =
        format!("{PRIMARY} --io-threads 1 --repl-transport rdma --replicaof {} {PORT}", peer.ip());
    let replica = Server::start(&flags);
    let options =
        Options::rdma(peer.ip().to_string(), PORT).connect_timeout(Duration::from_secs(60));
    let client = Client::connect_with(options).await.unwrap();
    let region = || Region::new(600_000, Access::READ | Access::WRITE).unwrap();
    let (lasting, passing) = (region(), region());
    let _grant = client.grant(&lasting).await.unwrap();
    transfer(&client, &lasting, &passing, 1).await;
    follows(&replica, "written", "synced");
    // Valkey's client asks for more retries than ours, which Soft-RoCE would never use up.
    let valkey = Valkey::from_env().unwrap();
    let _idle = valkey.start_benchmark(Endpoint::Rdma(peer), "-c 1 -n 1 BLPOP never 0").unwrap();

    meet("cutting", "");
    set_link(CUT);
    let cut = Instant::now();
    let outcome = client.get_into("direct", &lasting, ..).await;
    assert!(matches!(outcome, Err(Error::Unanswered(_))), "{outcome:?}");
    noticed("the client", cut);
    await_field(&replica, "master_link_status", "down");
    noticed("the replica", cut);
    // The regions are still ours, and so are their registrations.
    let is_freed =
        || usage().queue_pairs == 0 && usage().buffers == 0 && usage().memory_regions <= 2;
    while !is_freed() {
        assert!(cut.elapsed() < 2 * NOTICED_WITHIN, "{:?}", usage());
        sleep(Duration::from_millis(100)).await;
    }

    meet("noticed", "");
    set_link(POOR);
    meet("mended", "");
    stock_client_works(peer);
    transfer(&client, &lasting, &passing, 2).await;
    follows(&replica, "written again", "synced again");
    meet("done", "");
}

fn stock_client_works(peer: SocketAddr) {
    let (valkey, endpoint, value) =
        (Valkey::from_env().unwrap(), Endpoint::Rdma(peer), pattern(200_000));
    assert_eq!(valkey.cli(endpoint, &["-x", "SET", "stock"], &value).unwrap(), b"OK");
    assert!(valkey.cli(endpoint, &["GET", "stock"], b"").unwrap() == value);
    assert_eq!(valkey.benchmark(endpoint, "-c 4 -n 200 -d 1024 -t set,get").unwrap().len(), 2);
}

/// Out of each region, and into the other.
async fn transfer(client: &Client, first: &Region, second: &Region, round: usize) {
    for (from, to, skip) in [(first, second, 2 * round), (second, first, 2 * round + 1)] {
        let (value, mut found) = (&pattern(from.len() + skip)[skip..], vec![0; to.len()]);
        from.write(0, value);
        client.set_from("direct", from, ..).await.unwrap();
        assert_eq!(client.get_into("direct", to, ..).await.unwrap(), Some(to.len()));
        to.read(0, &mut found);
        assert!(found == value);
    }
}

fn follows(replica: &Server, written: &str, synced: &str) {
    meet(written, "");
    await_field(replica, "master_link_status", "up");
    let expected = meet(synced, "");
    eventually("the replica has caught up", || format!("{:?}", contents(replica)) == expected);
}

/// The first host has two primaries. The second has the third, a replica of the first, and the client.
#[test]
#[ignore = "needs two hosts: run it in scripts/pair"]
fn a_python_client_spreads_batches_over_a_cluster_and_survives_a_failover() {
    let _farewell = Farewell;
    set_link(GOOD);
    let (is_first, own, peer) =
        (variable("RDMA_KV_END") == "1", variable("RDMA_KV_TEST_ADDR"), variable("RDMA_KV_PEER"));
    let mut nodes = NODE_PORTS.map(|port| {
        let mut node = Server::start(&format!(
            "{PRIMARY} --io-threads 1 --protected-mode no --bind {own} 127.0.0.1 --port {port} \
             --rdma-bind {own} --rdma-port {port} --cluster-enabled yes --cluster-node-timeout 60000"
        ));
        node.port = port;
        node
    });
    let shares = if is_first { &["0 5460", "5461 10922"][..] } else { &["10923 16383"] };
    for (node, slots) in nodes.iter().zip(shares) {
        assert_eq!(node.client().call(&format!("CLUSTER ADDSLOTSRANGE {slots}")), "+OK");
    }
    let id = nodes[0].client().call("CLUSTER MYID");
    let seed = meet("nodes started", id.split_once(' ').unwrap().1);
    for node in &nodes {
        let others = NODE_PORTS.iter().flat_map(|port| [(&own, port), (&peer, port)]);
        for (host, port) in others.filter(|&other| other != (&own, &node.port)) {
            assert_eq!(node.client().call(&format!("CLUSTER MEET {host} {port}")), "+OK");
        }
    }
    if !is_first {
        let mut replica = nodes[1].client();
        eventually("it has a primary", || {
            replica.call(&format!("CLUSTER REPLICATE {seed}")) == "+OK"
        });
        await_field(&nodes[1], "master_link_status", "up");
    }
    for mut node in nodes.iter().map(Server::client) {
        eventually("the cluster is up", || node.call("CLUSTER INFO").contains("cluster_state:ok"));
    }
    meet("cluster formed", "");

    let mut client = (!is_first).then(|| {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../python/tests/two_hosts.py");
        let mut python =
            Command::new(env::var("RDMA_KV_PYTHON").expect("it is set by scripts/test"));
        python.args(["-B", "-I", script, &format!("rdma://{peer}:{}", NODE_PORTS[0])]);
        let mut client = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = BufReader::new(client.stdout.take().unwrap()).lines().next();
        assert_eq!(said.transpose().unwrap().as_deref(), Some("stored"));
        client
    });
    meet("stored", "");
    if is_first {
        let replies = nodes[0].client().pipeline(["SET {b}last 1", "WAIT 1 60000"]);
        assert_eq!(replies, ["+OK", ":1"]);
        nodes[0].kill();
    }
    // Only now, since an emulated CPU that is starting Python may be silent for longer.
    for node in &nodes[usize::from(is_first)..] {
        assert_eq!(node.client().call("CONFIG SET cluster-node-timeout 2000"), "+OK");
    }
    meet("killed", "");
    if let Some(client) = &mut client {
        writeln!(client.stdin.take().unwrap()).unwrap();
        assert!(client.wait().unwrap().success());
        await_field(&nodes[1], "role", "master");
    }
    meet("failed over", "");
}
