//! Simulates a large cluster with the default settings, and prints how long it takes to converge
//! and how much its bus carries. Half of the nodes are replicas.
//!
//!     cargo run --release -p rdma-kv-cluster --example scale -- [NODES] [SEED]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/simulation/world/mod.rs"]
mod world;

use rdma_kv_cluster::{Millis, Settings};
use world::World;

fn main() {
    let argument = |at, default| {
        std::env::args().nth(at).map_or(default, |text| text.parse().expect("a number"))
    };
    let (size, seed) = (argument(1, 1000).max(6), argument(2, 1));
    let mut world = World::new(size, &Settings::default(), seed as u64);
    world.hosts.iter_mut().for_each(|host| host.has_disk = false);

    println!("{size} nodes, simulated. Traffic is what one node sends, on average.");
    phase(&mut world, "forming", |world| _ = world.form(size / 2));
    world.run(15_000);
    phase(&mut world, "idle", |world| world.run(30_000));
    world.kill(0);
    phase(&mut world, "a primary is killed, until its replica serves", |world| {
        world.run_until("it serves", |world| !world.hosts[size / 2].routes.is_replica());
    });
    phase(&mut world, "from then until all nodes agree", |world| _ = world.converge());
}

fn phase(world: &mut World, name: &str, run: impl FnOnce(&mut World)) {
    let before = (world.now, world.referee.messages, world.referee.bytes);
    run(world);
    let elapsed: Millis = world.now - before.0;
    let seconds = elapsed as f64 / 1000.0;
    let rate = |count: u64| count as f64 / world.hosts.len() as f64 / seconds.max(0.1);
    let (messages, bytes) = (world.referee.messages - before.1, world.referee.bytes - before.2);
    println!(
        "{name}: {seconds:.1} s, {:.1} messages/s, {:.0} kB/s",
        rate(messages),
        rate(bytes) / 1000.0
    );
}
