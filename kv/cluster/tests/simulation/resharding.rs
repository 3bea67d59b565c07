//! Slots that move, also while nodes fail.

use rdma_kv_cluster::{Origin, Owner, SetSlot, Settings, Slot, SlotSet, Transfer};

use crate::world::World;
use crate::{cluster, cluster_with, settings};

const SLOT: Slot = Slot::from_hash(7);

/// Sends `SETSLOT` to a primary, which passes it to its replicas first.
fn set_slot(world: &mut World, primary: usize, slot: Slot, change: SetSlot) {
    world.node(primary).check_set_slot(slot, change, false, Origin::Client).unwrap();
    for host in 0..world.hosts.len() {
        if world.follows(host, primary) {
            world
                .command(host, |node, now| node.set_slot(slot, change, false, Origin::Primary, now))
                .unwrap();
        }
    }
    world
        .command(primary, |node, now| node.set_slot(slot, change, false, Origin::Client, now))
        .unwrap();
}

/// Starts to move the slot from host 0 to host 1.
fn open(world: &mut World) {
    let (source, target) = (world.id(0), world.id(1));
    set_slot(world, 1, SLOT, SetSlot::Importing(source));
    set_slot(world, 0, SLOT, SetSlot::Migrating(target));
}

fn transfer(world: &World, host: usize) -> Option<Transfer<&str>> {
    Some(match world.hosts[host].routes.transfer(SLOT)? {
        Transfer::MigratingTo(at) => Transfer::MigratingTo(&at.ip),
        Transfer::ImportingFrom(at) => Transfer::ImportingFrom(&at.ip),
    })
}

#[test]
fn a_move_ends_whichever_side_is_told() {
    for told in [&[1, 0][..], &[1], &[0]] {
        let mut world = cluster(6, 3);
        open(&mut world);
        let routes = &world.hosts[0].routes;
        assert!(!routes.serves(SLOT) && routes.owner(SLOT) == Owner::Me);
        assert!(matches!(world.hosts[3].routes.owner(SLOT), Owner::MyPrimary(_)));

        let target = world.id(1);
        told.iter().for_each(|host| set_slot(&mut world, *host, SLOT, SetSlot::Node(target)));
        world.converge();
        assert!(world.hosts[1].routes.serves(SLOT));
        assert!((0..6).all(|host| transfer(&world, host).is_none()), "{told:?}");
        assert_eq!(world.hosts[0].dropped.contains(SLOT), told == [1]);
    }
}

#[test]
fn a_move_survives_a_failover_on_each_side_and_a_restart() {
    let mut world = cluster(6, 3);
    open(&mut world);
    for host in [0, 1] {
        world.kill(host);
        world.converge();
    }
    world.start(0);
    world.start(1);
    world.converge();
    for host in [0, 3] {
        assert_eq!(transfer(&world, host), Some(Transfer::MigratingTo("10.0.0.5")));
        assert_eq!(transfer(&world, host + 1), Some(Transfer::ImportingFrom("10.0.0.4")));
    }
}

#[test]
fn a_last_step_that_only_the_targets_replica_has_taken_costs_it_no_key() {
    let mut world = cluster(6, 3);
    open(&mut world);
    assert!(world.command(0, |node, now| node.bump_epoch(now)).0);
    let last = SetSlot::Node(world.id(1));
    world.command(4, |node, now| node.set_slot(SLOT, last, true, Origin::Primary, now)).unwrap();
    world.converge();
    world.kill(1);
    world.converge();
    assert!(!world.hosts[4].dropped.contains(SLOT));
    assert_eq!(transfer(&world, 4), Some(Transfer::ImportingFrom("10.0.0.1")));
}

#[test]
fn a_new_replica_learns_the_moving_slots_from_its_snapshot() {
    let mut world = cluster(6, 3);
    assert_eq!(world.node(0).open_slots(), None);
    open(&mut world);
    let (source, field) = (world.id(0), world.node(0).open_slots().unwrap());
    assert_eq!(field, format!("7>{},", world.id(1)));
    world.command(5, |node, now| node.replicate(Some(source), now)).unwrap();
    world.command(5, |node, now| node.load_open_slots(field.as_bytes(), now)).unwrap();
    assert!(world.command(5, |node, now| node.load_open_slots(b"7>x,", now)).is_err());
    assert_eq!(transfer(&world, 5), Some(Transfer::MigratingTo("10.0.0.2")));
}

#[test]
fn a_shard_that_loses_its_last_slot_follows_it_if_that_is_allowed() {
    for allow_replica_migration in [true, false] {
        let mut world = cluster_with(6, 3, &Settings { allow_replica_migration, ..settings() });
        let slots = world.node(0).myself().slots().clone();
        world.command(1, |node, now| {
            node.del_slots(slots.iter(), now).unwrap();
            node.add_slots(slots.iter(), now).unwrap();
            assert!(node.bump_epoch(now).0);
        });
        world.converge();
        assert_eq!(world.follows(0, 1) && world.follows(3, 1), allow_replica_migration);
        assert_eq!(
            world.hosts[0].dropped,
            if allow_replica_migration { SlotSet::new() } else { slots }
        );
    }
}

#[test]
fn a_node_that_cannot_hear_the_new_owner_is_updated_by_others() {
    let mut world = cluster(6, 3);
    world.kill(0);
    world.converge();
    world.cut(&[3], &[0]);
    world.start(0);
    assert!(world.run_until("it follows", |world| world.follows(0, 3)) < 500);
    assert!(world.node(0).info().contains("cluster_stats_messages_update_received:"));
}

#[test]
fn keys_found_at_the_start_claim_free_slots_and_leave_foreign_ones() {
    let mut world = cluster(3, 3);
    let (mine, foreign) = (Slot::from_hash(8), Slot::from_hash(16_000));
    world.command(0, |node, now| node.del_slots([SLOT], now)).unwrap();
    assert_eq!(world.hosts[0].routes.owner(SLOT), Owner::Unassigned);
    world.command(0, |node, now| {
        node.claim_slots_with_keys(&[SLOT, mine, foreign].into_iter().collect(), now)
    });
    assert!(world.hosts[0].routes.serves(SLOT));
    assert_eq!(world.hosts[0].dropped.to_string(), "16000");
}
