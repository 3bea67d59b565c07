//! How a node of a cluster starts and stops.

use std::io;

use rdma_kv_cluster::Cluster;
use rdma_kv_runtime::spawn_blocking;
use tracing::{info, warn};

use crate::bus::{NodesFile, occupied_slots};
use crate::config::Config;
use crate::shared::{Clock, Node, Phase, Shared};

/// `None` unless cluster mode is on.
pub(super) async fn open(config: &Config) -> io::Result<Option<(NodesFile, (Cluster, Clock))>> {
    if !config.cluster.is_on {
        return Ok(None);
    }
    let config = config.clone();
    spawn_blocking(move || NodesFile::open(&config)).await?.map(Some)
}

/// Squares the node's slots with the data that has been loaded, and starts the bus.
pub(super) async fn join(server: &Shared, node: &Node) -> io::Result<()> {
    let gate = server.store.gate.close().await;
    let occupied = occupied_slots(server, &gate);
    node.with(|machine, now| {
        machine.claim_slots_with_keys(&occupied, now);
        machine.save_config();
        info!("this is node {} of a cluster", machine.my_id());
    });
    node.settle(true).await.map(drop).map_err(io::Error::other)
}

/// Tells a replica that has every write to take over at once. Returns whether there was one.
pub(super) fn name_successor(server: &Shared, node: &Node, offset: u64) -> bool {
    let level = server.replicas.all().into_iter().filter(|replica| {
        let progress = replica.progress.lock();
        progress.phase == Phase::Online && progress.offset >= offset
    });
    let level = Vec::from_iter(level.filter_map(|replica| replica.handshake.node));
    let Some(heir) = node.with(|machine, _| machine.successor(level)) else {
        warn!("no replica is ready to take over");
        return false;
    };
    info!("asking node {heir} to take over");
    let order = [&b"CLUSTER"[..], b"FAILOVER", b"FORCE", b"REPLICAID", heir.as_bytes()];
    server.store.journal.announce(&order);
    true
}
