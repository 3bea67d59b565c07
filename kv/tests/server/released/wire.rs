//! A release and today's build work together, whichever of them is the server or the primary.

use std::time::Duration;

use rdma_kv::client::{Batch, Client, SetOptions};
use rdma_kv::fabric::{Access, Region};

use super::Build::{self, Released, Today};
use crate::data::{Writers, populate_classic};
use crate::process::{Server, assert_has, loopback};
use crate::replication::{PRIMARY, assert_identical, await_field, following};

const PAIRS: [(Build, Build); 2] = [(Released, Today), (Today, Released)];

fn url(transport: &str, server: &Server) -> String {
    match transport {
        "shm" => format!("shm://{}", server.dir.path().join("shm").display()),
        _ => format!("tcp://{}", loopback(server.port)),
    }
}

fn clients_are_served(transport: &str) {
    for (client, server) in PAIRS {
        let server = server.server("--shmsocket shm");
        let (mut admin, url) = (server.client(), url(transport, &server));
        let run = |program, args: &str| client.output(program, &format!("-u {url} {args}"));

        assert_eq!(run("rdma-kv-cli", "-e hset hash field value"), "1\n");
        let in_resp3 = format!("-u {url}?protocol=3 --no-raw hgetall hash");
        assert_eq!(client.output("rdma-kv-cli", &in_resp3), "1# \"field\" => \"value\"\n");
        // Enough to use up several RX buffers.
        run("rdma-kv-bench", "-c 3 -P 50 -n 30000 incr counter");
        assert_eq!(admin.call("GET counter"), "$5 30000");
        admin.call("SETRANGE large 3000000 end");
        assert!(run("rdma-kv-cli", "-e get large") == "\0".repeat(3_000_000) + "end\n");

        run("rdma-kv-bench", "--direct -c 2 -n 10 -d 300000 -t set,get");
        assert_eq!(admin.call("STRLEN key:__rand_int__"), ":300000");
        let calls = admin.call("INFO commandstats");
        for command in if transport == "shm" { ["setfrom", "getinto"] } else { ["mset", "mget"] } {
            assert_has(&calls, &format!("cmdstat_{command}:calls=10,"));
        }
    }
}

fn replicas_follow(transport: &str) {
    for (replica, primary) in PAIRS {
        let primary = primary.server(PRIMARY);
        populate_classic(&primary, 5);
        let (writers, mut admin) = (Writers::classic(loopback(primary.port)), primary.client());
        let replica = replica.server(&following(transport, &primary));
        await_field(&replica, "master_link_status", "up");
        drop(writers);
        assert_identical(&primary, &[&replica]);
        assert_eq!(admin.number("sync_by_read"), u64::from(transport == "shm"));

        let writers = Writers::classic(loopback(primary.port));
        assert_eq!(admin.call("CLIENT KILL TYPE replica"), ":1");
        await_field(&primary, "sync_partial_ok", "1");
        drop(writers);
        assert_identical(&primary, &[&replica]);
        assert_eq!(admin.number("sync_full"), 1);
    }
}

#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn clients_are_served_over_tcp() {
    clients_are_served("tcp");
}

#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn clients_are_served_over_shm() {
    clients_are_served("shm");
}

#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn replicas_follow_over_tcp() {
    replicas_follow("tcp");
}

#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn replicas_follow_over_shm() {
    replicas_follow("shm");
}

#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
#[allow(unsafe_code)]
fn batches_work_on_a_server_that_lacks_their_commands() {
    let server = Released.server("--shmsocket shm");
    for transport in ["shm", "tcp"] {
        let test = async {
            let client = Client::connect(&url(transport, &server)).await.unwrap();
            let (mut memory, access) = (b"abcd____".to_vec(), Access::READ | Access::WRITE);
            // SAFETY: the vector is moved in as the owner.
            let own = unsafe { Region::from_raw_parts(memory.as_mut_ptr(), 8, access, memory) };
            let ours = Region::new(8, access).unwrap();
            ours.write(0, b"abcd____");
            for region in [own.unwrap(), ours] {
                let _grant = client.grant(&region).await.unwrap();
                let batch = |ranges: [_; 2]| {
                    let mut batch = Batch::new();
                    batch.push("k", ranges.map(|range| (&region, range))).map(|()| batch).unwrap()
                };
                client.del(["k"]).await.unwrap();
                let set =
                    client.set_batch(batch([2..4, 0..2]), SetOptions::new().only_if_new()).await;
                let found = client.exists_each(["k", "none"], Some(Duration::from_secs(1))).await;
                let (got, mut bytes) = (client.get_batch(batch([7..8, 4..7])).await, [0; 8]);
                region.read(0, &mut bytes);
                assert!(matches!((&set[..], &got[..]), ([Ok(true)], [Ok(Some(4))])));
                assert_eq!((found.unwrap(), &bytes), (vec![true, false], b"abcddabc"));
            }
        };
        rdma_kv::block_on(test).unwrap();
    }
}
