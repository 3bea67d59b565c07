//! Whole clusters in simulated time: random faults from a seed, and one scenario for each feature.

mod chaos;
mod failover;
mod membership;
mod resharding;
mod world;

use rdma_kv_cluster::Settings;
use world::World;

const TIMEOUT: u64 = 2000;

fn settings() -> Settings {
    Settings { node_timeout: TIMEOUT, ..Settings::default() }
}

/// A cluster that has settled, in which host `n` is in the shard of host `n % shards`.
fn cluster(size: usize, shards: usize) -> World {
    cluster_with(size, shards, &settings())
}

fn cluster_with(size: usize, shards: usize, settings: &Settings) -> World {
    let mut world = World::new(size, settings, 1);
    world.form(shards);
    world.run(TIMEOUT);
    world
}

impl World {
    fn is_primary(&self, host: usize) -> bool {
        !self.node(host).myself().is_replica()
    }

    /// Whether a host's server has been told to replicate another.
    fn follows(&self, host: usize, primary: usize) -> bool {
        self.hosts[host].following.as_ref().is_some_and(|it| it.id == self.id(primary))
    }
}
