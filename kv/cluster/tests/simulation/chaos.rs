//! Random partitions, delays, crashes and failovers. The referee watches every message, and the
//! cluster has to converge once the faults end.
//!
//! `RDMA_KV_SEEDS=1000` runs that many seeds of each test, and `RDMA_KV_SEED=7` replays one.

use std::ops::RangeInclusive;

use rdma_kv_cluster::{Failover, Settings};

use crate::TIMEOUT;
use crate::world::World;

/// At most this many hosts restart, because writing a large cluster's files is slow.
const DISKS: usize = 12;

#[test]
fn small_clusters_survive_random_faults() {
    for_seeds(120, 3..=12, 40);
}

#[test]
fn medium_clusters_survive_random_faults() {
    for_seeds(3, 13..=60, 20);
}

#[test]
fn a_cluster_of_200_survives_random_faults() {
    for_seeds(1, 200..=200, 3);
}

#[test]
fn a_seed_replays_exactly() {
    let outcome = |seed| {
        let world = storm(seed, 9..=9, 30);
        let files: Vec<_> = world.running().map(|(_, node)| node.nodes_conf()).collect();
        (world.now, world.referee.bytes, files)
    };
    assert_eq!(outcome(5), outcome(5));
    assert_ne!(outcome(5), outcome(6));
}

fn for_seeds(count: u64, sizes: RangeInclusive<usize>, faults: usize) {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let seeds = match number("RDMA_KV_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number("RDMA_KV_SEEDS").unwrap_or(count),
    };
    let (mut elections, mut failed) = (0, Vec::new());
    for seed in seeds {
        match std::panic::catch_unwind(|| storm(seed, sizes.clone(), faults).referee.winners.len())
        {
            Ok(won) => elections += won,
            Err(_) => failed.push(seed),
        }
    }
    println!("{elections} elections were won");
    assert!(failed.is_empty(), "these seeds fail, and RDMA_KV_SEED replays one: {failed:?}");
}

fn storm(seed: u64, sizes: RangeInclusive<usize>, faults: usize) -> World {
    let mut rng = fastrand::Rng::with_seed(seed);
    let size = rng.usize(sizes);
    let shards = (size / rng.usize(2..=4)).max(rng.usize(1..=3));
    // With a short timeout, every node pings every other each second.
    let node_timeout = if size > 30 { 5 * TIMEOUT } else { TIMEOUT };
    let replica_validity_factor = rng.u64(..2) * 10;
    let settings = Settings { node_timeout, replica_validity_factor, ..Settings::default() };
    let mut world = World::new(size, &settings, rng.u64(..));
    let mut mortal: Vec<_> = (0..size).collect();
    rng.shuffle(&mut mortal);
    for host in mortal.split_off(DISKS.min(size)) {
        world.hosts[host].has_disk = false;
    }
    world.form(shards);

    world.voters_crash = true;
    world.referee.takeovers = seed % 4 == 3;
    if let Some(&primary) = mortal.iter().find(|host| **host < shards) {
        world.run(TIMEOUT);
        world.kill(primary);
        world.run(rng.u64(..3 * node_timeout));
    }
    for _ in 0..faults {
        fault(&mut world, &mortal);
        let calm = if rng.bool() { rng.u64(..100) } else { rng.u64(..2 * node_timeout) };
        world.run(calm);
    }

    (world.voters_crash, world.latency) = (false, 2);
    world.heal();
    mortal.iter().for_each(|host| revive(&mut world, *host));
    world.converge();
    // Packets that a partition held back may still unsettle it, but not for good.
    world.run(1000);
    world.converge();
    world
}

fn fault(world: &mut World, mortal: &[usize]) {
    let mut hosts: Vec<_> = (0..world.hosts.len()).collect();
    world.rng.shuffle(&mut hosts);
    let (few, rest) = hosts.split_at(world.rng.usize(1..=hosts.len() / 2));
    let victim = mortal[world.rng.usize(..mortal.len())];
    let alive = world.hosts[victim].node.is_some();
    match world.rng.u8(..14) {
        0 => world.isolate(few),
        1 => world.isolate(&few[..1]),
        2 => world.cut(few, rest),
        3 => world.cut(&rest[..rest.len().div_ceil(2)], few),
        4..=6 => world.heal(),
        7 if alive => world.kill(victim),
        8 if alive => world.cut_power(victim),
        7..=9 => revive(world, victim),
        10 => mortal.iter().for_each(|host| revive(world, *host)),
        11 => world.latency = [2, 20, 200, TIMEOUT / 2][world.rng.usize(..4)],
        // Several at once, so that they compete for the same epoch.
        _ => {
            for &host in few.iter().take(3) {
                let how = match world.rng.u8(..4) {
                    0 => Failover::Default,
                    1 if world.referee.takeovers => Failover::Takeover,
                    _ => Failover::Force,
                };
                if world.hosts[host].node.is_some() {
                    // A primary refuses, and so does a replica that has no link to its primary.
                    let _ = world.command(host, |node, now| node.failover(how, None, now));
                }
            }
        }
    }
}

fn revive(world: &mut World, host: usize) {
    if world.hosts[host].node.is_none() {
        world.start(host);
    }
}
