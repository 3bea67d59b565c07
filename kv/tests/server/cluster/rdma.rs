//! Replicas in a cluster, on a real device.

use super::node::{Make, Node};
use crate::process::{eventually, free_port};
use crate::rdma::device_ip;

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn a_replica_follows_over_rdma_if_both_ends_are_ours() {
    let ip = device_ip();
    let start = |make, flags: &str| {
        let shared = "--bind * --protected-mode no --cluster-node-timeout 60000";
        Node::start(make, &format!("{shared} --cluster-announce-ip {ip} {flags}"))
    };
    let primary = start(Make::Ours, &format!("--rdma-port {}", free_port()));
    primary.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    eventually("it is up", || primary.call("SETRANGE large 3000000 x") == ":3000001");
    let (near, far) = (start(Make::Ours, ""), start(Make::Valkey, ""));
    for replica in [&near, &far] {
        replica.meet(&primary);
        let follow = format!("CLUSTER REPLICATE {}", primary.id);
        eventually("it follows", || replica.call(&follow) == "+OK");
    }
    let mut client = primary.client();
    eventually("both are level", || client.pipeline(["INCR n", "WAIT 2 100"])[1] == ":2");
    assert_eq!(client.number("rdma_clients"), 1);
    assert_eq!(near.client().pipeline(["READONLY", "STRLEN large"]), ["+OK", ":3000001"]);

    // A Valkey primary is followed over TCP, and without a full sync.
    far.ok("CLUSTER FAILOVER TAKEOVER");
    [&primary, &near].into_iter().for_each(|replica| replica.await_sync(&far));
    assert_eq!(far.client().number("sync_full"), 0);
}
