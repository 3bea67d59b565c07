use super::*;

const DURABLE: Action = Action::Save { fsync: true };

fn request(node: u64, epoch: u64) -> Header<'static> {
    Header { current_epoch: Epoch(epoch), force_vote: true, ..header(node) }
}

/// Node 4, which has asked for votes in epoch 4.
fn candidate() -> Subject {
    let mut subject = Subject::new(4);
    subject.node.failover(Failover::Force, None, NOW).unwrap();
    let actions = subject.actions();
    assert_eq!(actions[0], DURABLE);
    assert!(kinds(&actions).contains(&Kind::VOTE_REQUEST));
    subject
}

#[test]
fn a_vote_is_saved_first_and_is_the_only_one_of_its_epoch_even_after_a_restart() {
    let mut voter = Subject::new(3);
    voter.hear(request(4, 4), beat(Kind::PONG));
    let actions = voter.hear(request(4, 4), Body::VoteRequest);
    assert_eq!((&actions[0], kinds(&actions)), (&DURABLE, vec![Kind::VOTE]));
    assert_eq!(voter.hear(request(5, 4), Body::VoteRequest), []);

    let mut voter = Subject::start(&voter.node.nodes_conf());
    assert_eq!(voter.hear(request(5, 4), Body::VoteRequest), []);
    assert_eq!(kinds(&voter.hear(request(5, 5), Body::VoteRequest)), [Kind::VOTE]);
}

#[test]
fn a_manual_failover_goes_by_an_offset_only_while_the_link_is_up() {
    let mut subject = Subject::new(4);
    let mut asks = |primary_link| {
        subject.node.observe(Local { repl_offset: 1000, primary_link, ..Local::default() });
        subject.node.failover(Failover::Default, None, NOW).unwrap();
        let paused = Header { paused: true, offset: 950, ..header(1) };
        kinds(&subject.hear(paused, beat(Kind::PING))).contains(&Kind::VOTE_REQUEST)
    };
    assert!(!asks(PrimaryLink::NeverSynced) && !asks(PrimaryLink::Down { since: NOW }));
    assert!(asks(PrimaryLink::Up { last_interaction: NOW }));
}

#[test]
fn no_vote_goes_to_an_unfit_request() {
    let answer = |voter, request| kinds(&Subject::new(voter).hear(request, Body::VoteRequest));
    assert_eq!(answer(5, request(4, 4)), [], "a replica has no vote");
    assert_eq!(answer(3, request(2, 4)), [], "a primary is no candidate");
    assert_eq!(answer(3, request(9, 4)), [], "nor is a stranger");
    assert_eq!(answer(3, request(4, 2)), [], "the epoch is over");
    assert_eq!(answer(3, Header { force_vote: false, ..request(4, 4) }), [], "its primary is up");
    assert_eq!(answer(3, Header { config_epoch: Epoch(0), ..request(4, 4) }), [Kind::UPDATE]);
}

#[test]
fn only_distinct_primaries_in_the_right_epoch_count() {
    let mut subject = candidate();
    for (voter, epoch) in [(2, 4), (2, 4), (5, 4), (3, 3), (3, 5), (9, 4)] {
        subject.hear(request(voter, epoch), Body::Vote);
        assert!(subject.node.routes().is_replica());
    }
    let actions = subject.hear(request(3, 4), Body::Vote);
    assert_eq!(actions[..3], [DURABLE, Action::Follow(None), Action::Reroute]);
    assert!(subject.node.routes().serves(slot(0)));
    assert_eq!(subject.node.myself().config_epoch(), Epoch(4));
}

#[test]
fn a_shard_that_changes_its_primary_during_an_election_counts_once() {
    let mut subject = candidate();
    subject.hear(request(2, 4), Body::Vote);
    let successor = Header { primary: None, config_epoch: Epoch(3), ..request(5, 4) };
    subject.hear(successor.clone(), beat(Kind::PONG));
    subject.hear(successor, Body::Vote);
    assert!(subject.node.routes().is_replica());
}

#[test]
fn a_primary_says_that_it_has_paused_only_once_it_has() {
    let promise = |actions: &[Action]| {
        let header = sent(actions).next().unwrap().header.unwrap();
        header.paused.then_some(header.offset)
    };
    let mut primary = Subject::new(1);
    assert_eq!(primary.hear(header(5), Body::PauseRequest), [], "it is another's replica");
    assert_eq!(
        primary.hear(header(4), Body::PauseRequest),
        [Action::Pause { until: NOW + 10_000 }]
    );
    assert_eq!(promise(&primary.hear(header(4), beat(Kind::PING))), None);
    primary.node.paused(77, NOW);
    assert_eq!(promise(&primary.actions()), Some(77));

    let winner = Header { primary: None, config_epoch: Epoch(4), ..request(4, 4) };
    let actions = primary.hear(winner, beat(Kind::PONG));
    assert!(matches!(
        actions[..4],
        [
            DURABLE,
            Action::Reroute,
            Action::Follow(Some(Primary { other_shard: false, .. })),
            Action::Resume
        ]
    ));
}

#[test]
fn a_replica_asks_only_when_it_has_reached_the_paused_offset() {
    let mut replica = Subject::new(4);
    replica.node.failover(Failover::Default, None, NOW).unwrap();
    assert_eq!(kinds(&replica.actions()), [Kind::PAUSE_REQUEST]);
    replica.hear(Header { paused: true, offset: 77, ..header(1) }, beat(Kind::PING));
    let up = PrimaryLink::Up { last_interaction: NOW };
    for (repl_offset, primary_link, asks) in
        [(76, up, false), (99, PrimaryLink::NeverSynced, false), (77, up, true)]
    {
        replica.node.observe(Local { repl_offset, primary_link, ..Local::default() });
        assert_eq!(kinds(&replica.tick(100)).contains(&Kind::VOTE_REQUEST), asks);
    }
}
