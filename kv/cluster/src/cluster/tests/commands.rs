use super::*;

type Command = fn(&mut Cluster) -> Result<(), Refusal>;

fn set_slot(node: &mut Cluster, number: u16, change: SetSlot) -> Result<(), Refusal> {
    node.set_slot(slot(number), change, true, Origin::Client, NOW)
}

#[test]
fn a_refused_command_changes_nothing() {
    let cases: &[(u64, Command, Refusal)] = &[
        (1, |node| node.forget(id(1), NOW), Refusal::ForgetMyself),
        (4, |node| node.forget(id(1), NOW), Refusal::ForgetMyPrimary),
        (1, |node| node.forget(id(9), NOW), Refusal::UnknownNode(id(9))),
        (4, |node| node.replicate(Some(id(4)), NOW), Refusal::ReplicateMyself),
        (4, |node| node.replicate(Some(id(5)), NOW), Refusal::ReplicateReplica),
        (1, |node| node.replicate(Some(id(2)), NOW), Refusal::ReplicateNotEmpty),
        (1, |node| node.add_slots([slot(100)], NOW), Refusal::SlotBusy(slot(100))),
        (
            1,
            |node| node.del_slots([slot(1), slot(2), slot(1)], NOW),
            Refusal::SlotRepeated(slot(1)),
        ),
        (1, |node| node.flush_slots(NOW), Refusal::FlushSlotsWithKeys),
        (4, |node| set_slot(node, 0, SetSlot::Stable), Refusal::SetSlotOnReplica),
        (1, |node| set_slot(node, 100, SetSlot::Migrating(id(3))), Refusal::NotOwner(slot(100))),
        (1, |node| set_slot(node, 0, SetSlot::Importing(id(3))), Refusal::AlreadyOwner(slot(0))),
        (1, |node| set_slot(node, 0, SetSlot::Migrating(id(9))), Refusal::UnknownPartner(id(9))),
        (1, |node| set_slot(node, 0, SetSlot::Migrating(id(1))), Refusal::TargetIsMyself),
        (1, |node| set_slot(node, 0, SetSlot::Node(id(5))), Refusal::TargetIsReplica),
        (1, |node| set_slot(node, 0, SetSlot::Node(id(2))), Refusal::SlotHasKeys(slot(0))),
        (1, |node| node.failover(Failover::Takeover, None, NOW), Refusal::FailoverOnPrimary),
        (1, |node| node.set_config_epoch(Epoch(9), NOW), Refusal::EpochWithPeers),
        (1, |node| node.reset(Reset::Hard, NOW), Refusal::ResetWithKeys),
        (1, |node| node.kill_link(id(1), Direction::To, NOW), Refusal::LinkToMyself),
    ];
    for (me, command, refusal) in cases {
        let mut subject = Subject::new(*me);
        subject.node.observe(Local { has_keys: true, ..Local::default() });
        let file = subject.node.nodes_conf();
        assert_eq!(command(&mut subject.node).as_ref(), Err(refusal));
        assert_eq!((subject.actions(), subject.node.nodes_conf()), (vec![], file), "{refusal}");
    }
}

#[test]
fn a_new_node_saves_itself_and_serves_after_its_start_delay() {
    let mut subject = Subject { node: Cluster::new(Settings::default(), 1, NOW), now: NOW };
    assert_eq!(subject.actions(), [Action::Save { fsync: true }, Action::Reroute]);
    subject.node.add_slots(Slot::all(), NOW).unwrap();
    subject.tick(1999);
    assert!(!subject.node.routes().serves(slot(0)));
    assert_eq!(subject.tick(1), [Action::Reroute]);
    assert!(subject.node.routes().serves(slot(0)));
    let line =
        format!("{} :6379@16379 myself,master - 0 0 0 connected 0-16383\n", subject.node.my_id());
    assert_eq!(subject.node.nodes_text(Audience::default()), line);
}

#[test]
fn the_epoch_is_bumped_only_if_another_is_as_late() {
    let mut subject = Subject::new(1);
    assert_eq!(subject.node.bump_epoch(NOW), (true, Epoch(4)));
    assert_eq!(subject.node.bump_epoch(NOW), (false, Epoch(4)));
    assert_eq!(kinds(&subject.actions()), [Kind::PONG; 4]);
}

#[test]
fn a_soft_reset_keeps_the_name_and_the_epochs() {
    let mut subject = Subject::new(4);
    subject.node.reset(Reset::Soft, NOW).unwrap();
    assert_eq!(subject.actions()[1..4], [Action::Follow(None), Action::Flush, Action::Reroute]);
    let node = &subject.node;
    assert_eq!((node.my_id(), node.current_epoch(), node.nodes().count()), (id(4), Epoch(3), 1));
    assert_eq!(node.routes().owner(slot(0)), Owner::Unassigned);
}

#[test]
fn the_views_describe_the_cluster() {
    let node = Subject::new(4).node;
    let runs: Vec<_> =
        node.slot_ranges().iter().map(|(run, owner)| (run.end().get(), owner.id())).collect();
    assert_eq!(runs, [(99, id(1)), (199, id(2)), (16_383, id(3))]);
    let shards: Vec<_> =
        node.shards().iter().map(|shard| (shard.slots.len(), shard.nodes.len())).collect();
    assert_eq!(shards, [(100, 2), (100, 2), (16_184, 1)]);
    let line =
        format!("{} 127.0.0.1:6379@16379 myself,slave {} 0 998000 1 connected", id(4), id(1));
    assert_eq!(node.replica_lines(id(1), Audience::default()), Ok(vec![line]));
    assert_eq!(node.replica_lines(id(5), Audience::default()), Err(Refusal::NotAPrimary));
    assert_eq!(node.myself().health_text(), "loading");
    let counts = "cluster_size:3\r\ncluster_current_epoch:3\r\ncluster_my_epoch:1\r\ncluster_stats_messages_ping_sent:4\r\n";
    assert!(node.info().contains(counts), "{}", node.info());
}
