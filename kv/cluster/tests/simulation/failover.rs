//! Failures, elections and manual failovers.

use rdma_kv_cluster::{Failover, Health, Refusal, Settings};

use crate::world::World;
use crate::{TIMEOUT, cluster, cluster_with, settings};

fn health(world: &World, observer: usize, subject: usize) -> Health {
    world.node(observer).node(world.id(subject)).unwrap().health()
}

fn failover(world: &mut World, host: usize, how: Failover) -> Result<(), Refusal> {
    world.command(host, |node, now| node.failover(how, None, now))
}

#[test]
fn a_replica_replaces_its_dead_primary_which_returns_as_its_replica() {
    let mut world = cluster(6, 3);
    let slots = world.node(0).myself().slots().clone();
    world.kill(0);
    let took = world.converge();
    assert!((TIMEOUT..2 * TIMEOUT).contains(&took), "{took} ms");
    assert_eq!(*world.node(3).myself().slots(), slots);

    world.start(0);
    world.run_until("it follows", |world| {
        assert!(!world.hosts[0].routes.serves(slots.iter().next().unwrap()));
        world.follows(0, 3)
    });
    assert!(!world.hosts[0].following.as_ref().unwrap().other_shard);
    assert!(world.hosts[0].dropped.is_empty());
    world.converge();
}

#[test]
fn the_replica_with_the_most_data_wins() {
    for (behind, ahead) in [(3, 6), (6, 3)] {
        let mut world = cluster(9, 3);
        world.cut(&[0], &[behind]);
        world.run(500);
        world.kill(0);
        world.converge();
        assert!(world.is_primary(ahead) && world.follows(behind, ahead));
        assert_eq!(world.referee.winners.len(), 1);
    }
}

#[test]
fn several_shards_fail_over_at_once_even_if_the_vote_is_split() {
    for seed in 0..10 {
        let mut world = World::new(14, &settings(), seed);
        world.form(7);
        world.run(TIMEOUT);
        // Each election now needs every vote that is left.
        (0..3).for_each(|host| world.kill(host));
        let took = world.converge();
        assert!(took < 3 * TIMEOUT, "{took} ms with seed {seed}");
        assert_eq!(world.referee.winners.len(), 3);
    }
}

#[test]
fn a_minority_stops_serving_and_elects_no_one() {
    let mut world = cluster(6, 3);
    world.isolate(&[0, 3, 4]);
    world.run(10 * TIMEOUT);
    assert!(!world.hosts[0].routes.is_up());
    assert_eq!((health(&world, 0, 1), health(&world, 1, 0)), (Health::Suspected, Health::Failed));
    assert_eq!(world.node(4).count_failure_reports(world.id(1)), Ok(1));
    assert!(world.referee.winners.is_empty());

    world.heal();
    let took = world.run_until("it serves", |world| world.hosts[0].routes.is_up());
    assert!(took >= TIMEOUT, "it rejoined after only {took} ms");
    world.converge();
}

#[test]
fn without_full_coverage_the_other_shards_go_on() {
    for require_full_coverage in [true, false] {
        let mut world = cluster_with(3, 3, &Settings { require_full_coverage, ..settings() });
        world.kill(0);
        world.run(3 * TIMEOUT);
        assert_eq!(health(&world, 1, 0), Health::Failed);
        assert_eq!(world.hosts[1].routes.is_up(), !require_full_coverage);
    }
}

#[test]
fn a_replica_that_has_opted_out_waits_for_the_operator() {
    let mut world = cluster_with(6, 3, &Settings { replica_no_failover: true, ..settings() });
    world.kill(0);
    world.run(10 * TIMEOUT);
    assert!(!world.is_primary(3));
    assert_eq!(failover(&mut world, 3, Failover::Default), Err(Refusal::PrimaryDown));
    failover(&mut world, 3, Failover::Force).unwrap();
    world.converge();
    assert!(world.is_primary(3));
}

#[test]
fn a_replica_with_old_data_or_none_stands_only_without_a_validity_factor() {
    for restarted in [false, true] {
        let strict =
            Settings { replica_validity_factor: 1, repl_ping_period_secs: 1, ..settings() };
        let mut world = cluster_with(6, 3, &strict);
        world.cut(&[0], &[3]);
        if restarted {
            world.kill(3);
            world.start(3);
        } else {
            world.run(3 * TIMEOUT);
        }
        world.kill(0);
        world.run(10 * TIMEOUT);
        assert!(!world.is_primary(3));

        world.command(3, |node, _| {
            node.configure(Settings { replica_validity_factor: 0, ..strict })
        });
        world.converge();
        assert!(world.is_primary(3));
    }
}

#[test]
fn a_manual_failover_loses_no_write() {
    let mut world = cluster(9, 3);
    world.latency = 150;
    failover(&mut world, 3, Failover::Default).unwrap();
    while !world.is_primary(3) {
        assert!(world.referee.messages < 100_000, "no failover");
        world.run(1);
    }
    assert!(world.hosts[0].paused);
    assert_eq!(world.hosts[3].local.repl_offset, world.hosts[0].local.repl_offset);
    assert!(world.converge() < 1000);
    assert!(world.follows(0, 3) && world.follows(6, 3));
}

#[test]
fn a_manual_failover_without_votes_times_out_and_the_primary_resumes() {
    let mut world = cluster_with(6, 3, &Settings::default());
    world.cut(&[3], &[1, 2]);
    failover(&mut world, 3, Failover::Default).unwrap();
    world.run(5500);
    assert!(world.hosts[0].paused);
    world.run(1000);
    assert!(!world.hosts[0].paused);
    // The votes arrive now, too late.
    world.heal();
    world.run(2000);
    world.converge();
    assert!(world.follows(3, 0));
}

#[test]
fn a_takeover_needs_no_majority() {
    let mut world = cluster(6, 3);
    (0..3).for_each(|host| world.kill(host));
    (3..6).for_each(|host| failover(&mut world, host, Failover::Takeover).unwrap());
    world.converge();
    (0..3).for_each(|host| world.start(host));
    world.converge();
    assert!((0..3).all(|host| world.follows(host, host + 3)));
}

#[test]
fn a_primary_that_shuts_down_names_its_successor() {
    let mut world = cluster(9, 3);
    assert_eq!(world.node(0).successor([world.id(4)]), None);
    let heir = world.node(0).successor([world.id(4), world.id(6)]);
    world.kill(0);
    for host in [3, 6] {
        world.command(host, |node, now| node.failover(Failover::Force, heir, now)).unwrap();
    }
    world.run(100);
    assert!(world.is_primary(6) && world.follows(3, 6));
}

#[test]
fn a_primary_without_slots_is_replaced_too() {
    let mut world = World::new(5, &settings(), 1);
    world.form(3);
    world.command(3, |node, now| node.replicate(None, now)).unwrap();
    world.converge();
    let primary = world.id(3);
    world.command(4, |node, now| node.replicate(Some(primary), now)).unwrap();
    world.converge();
    world.run(500);
    failover(&mut world, 4, Failover::Default).unwrap();
    world.run(500);
    assert!(world.is_primary(4) && world.follows(3, 4));
    world.converge();
}

#[test]
fn one_spare_replica_moves_to_an_orphaned_primary() {
    for (allow_replica_migration, migration_barrier, moved) in
        [(true, 1, 1), (true, 2, 0), (false, 1, 0)]
    {
        let mut world = cluster_with(
            9,
            3,
            &Settings { allow_replica_migration, migration_barrier, ..settings() },
        );
        world.kill(3);
        world.kill(6);
        world.run(10 * TIMEOUT);
        world.converge();
        assert_eq!((0..9).filter(|host| world.follows(*host, 0)).count(), moved);
    }
}
