//! Meeting, forgetting, addresses, names and Pub/Sub.

use std::net::Ipv4Addr;

use rdma_kv_cluster::{
    Audience, Direction, DropFilter, Epoch, Health, Owner, Reset, Settings, Slot,
};

use crate::world::World;
use crate::{TIMEOUT, cluster, settings};

fn knows(world: &World, host: usize, other: usize) -> bool {
    world.node(host).node(world.id(other)).is_some()
}

#[test]
fn a_chain_of_meetings_joins_all_and_gives_each_its_own_epoch() {
    let mut world = World::new(12, &settings(), 1);
    world.command(0, |node, now| node.add_slots(Slot::all(), now)).unwrap();
    (1..12).for_each(|host| world.meet(host, host - 1));
    world.converge();
    assert_eq!(world.node(5).shards().len(), 12);
    assert_eq!(world.node(5).myself().endpoint().ip, "10.0.0.6");
}

#[test]
fn meeting_oneself_a_member_or_no_one_leaves_no_trace() {
    let mut world = cluster(3, 3);
    world.meet(0, 0);
    world.meet(0, 1);
    world.command(0, |node, now| node.meet([10, 9, 9, 9].into(), 1, 2, now)).unwrap();
    assert_eq!(world.node(0).nodes().count(), 6);
    assert_eq!(world.node(0).nodes_conf().lines().count(), 4);
    world.run(2 * TIMEOUT);
    assert_eq!((world.node(0).nodes().count(), world.node(0).links().len()), (3, 4));
}

#[test]
fn a_meeting_that_only_one_side_completed_is_repeated() {
    let mut world = World::new(2, &settings(), 1);
    world.command(1, |node, _| node.switches().drop = DropFilter::Type(1));
    world.meet(0, 1);
    world.run(3 * TIMEOUT);
    assert!(knows(&world, 0, 1) && !knows(&world, 1, 0));
    world.command(1, |node, _| node.switches().drop = DropFilter::Nothing);
    world.run_until("they know each other", |world| knows(world, 1, 0));
}

#[test]
fn one_forget_reaches_every_node() {
    let mut world = cluster(6, 3);
    world.kill(5);
    let gone = world.id(5);
    world.command(0, |node, now| node.forget(gone, now)).unwrap();
    world.run(2 * TIMEOUT);
    assert!((0..5).all(|host| !knows(&world, host, 5)));
    assert_eq!(world.command(1, |node, now| node.forget(gone, now)), Ok(()));
    world.run(60_000);
    assert!(world.command(1, |node, now| node.forget(gone, now)).is_err());
}

#[test]
fn a_node_that_restarts_elsewhere_is_found_and_followed() {
    let mut world = cluster(6, 3);
    world.kill(0);
    world.hosts[0].address = [10, 1, 1, 1].into();
    world.start(0);
    world.converge();
    assert_eq!(world.hosts[3].following.as_ref().unwrap().ip, "10.1.1.1");
    let slot = Slot::new(0).unwrap();
    assert!(matches!(world.hosts[1].routes.owner(slot), Owner::Other(at) if at.ip == "10.1.1.1"));
}

#[test]
fn a_node_that_was_reset_hard_is_a_stranger_at_its_old_address() {
    let mut world = cluster(6, 3);
    let old = world.id(3);
    world.command(3, |node, now| node.reset(Reset::Hard, now)).unwrap();
    world.run(TIMEOUT);
    assert_eq!((world.hosts[3].flushes, &world.hosts[3].following), (1, &None));
    assert_eq!((world.node(3).nodes().count(), world.node(3).current_epoch()), (1, Epoch(0)));
    let seen = world.node(0).node(old).unwrap();
    assert_eq!(seen.health(), Health::Failed);
    assert!(seen.line(Audience::default()).contains(" :0@0 slave,fail,noaddr "));
    assert!(!knows(&world, 0, 3));
}

#[test]
fn replicas_follow_their_primary_into_another_shard() {
    let mut world = cluster(5, 3);
    let (first, founder) = (world.id(0), world.id(3));
    world.command(3, |node, now| node.replicate(None, now)).unwrap();
    world.converge();
    assert_eq!((world.hosts[3].flushes, world.node(0).shards().len()), (1, 4));
    world.command(4, |node, now| node.replicate(Some(founder), now)).unwrap();
    world.command(3, |node, now| node.replicate(Some(first), now)).unwrap();
    world.converge();
    assert!(world.follows(3, 0) && world.follows(4, 0));
    assert!(world.hosts[4].following.as_ref().unwrap().other_shard);
}

#[test]
fn announced_names_spread_and_can_be_withdrawn() {
    let mut world = cluster(3, 3);
    let named = Settings {
        hostname: "one.example".into(),
        human_nodename: "one".into(),
        availability_zone: "west".into(),
        announce_client_ipv4: Some(Ipv4Addr::new(192, 0, 2, 1)),
        announce_client_tls_port: 443,
        ..settings()
    };
    world.command(0, |node, _| node.configure(named));
    world.run(2 * TIMEOUT);
    let address = |world: &World, client| {
        let line = world.node(1).node(world.id(0)).unwrap().line(client);
        line.split(' ').nth(1).unwrap().to_owned()
    };
    assert_eq!(
        address(&world, Audience { tls: true, ipv6: false }),
        "192.0.2.1:443@16379,one.example"
    );
    assert_eq!(
        address(&world, Audience { tls: false, ipv6: true }),
        "10.0.0.1:6379@16379,one.example"
    );
    let seen = world.node(2).node(world.id(0)).unwrap();
    assert_eq!((seen.human_nodename(), seen.availability_zone()), ("one", "west"));

    world.command(0, |node, _| node.configure(settings()));
    world.run(2 * TIMEOUT);
    assert_eq!(address(&world, Audience::default()), "10.0.0.1:6379@16379");
}

#[test]
fn published_messages_reach_all_nodes_and_sharded_ones_only_the_shard() {
    let mut world = cluster(6, 3);
    world.command(0, |node, _| node.publish(b"news", b"first", false)).unwrap();
    let before = world.referee.bytes;
    world.command(0, |node, _| node.publish(b"news", b"", false)).unwrap();
    assert_eq!(world.referee.bytes - before, 5 * 28, "later ones have light headers");
    world.command(0, |node, _| node.publish(b"local", b"third", true)).unwrap();
    world.run(10);
    let counts: Vec<_> = world.hosts.iter().map(|host| host.published.len()).collect();
    assert_eq!(counts, [0, 2, 2, 3, 2, 2]);
    assert_eq!(world.hosts[3].published[2], ("local".into(), "third".into(), true));
}

#[test]
fn killed_links_come_back_unless_that_is_switched_off() {
    let mut world = cluster(3, 3);
    let peer = world.id(1);
    world.command(0, |node, _| node.switches().disable_reconnection = true);
    for direction in [Direction::To, Direction::From] {
        world.command(0, |node, now| node.kill_link(peer, direction, now)).unwrap();
    }
    assert_eq!(world.node(0).links().len(), 2);
    world.run(500);
    assert_eq!(world.node(0).links().len(), 3);
    world.command(0, |node, _| node.switches().disable_reconnection = false);
    world.run(500);
    assert_eq!(world.node(0).links().len(), 4);
}
