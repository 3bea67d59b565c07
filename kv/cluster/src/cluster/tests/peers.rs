use super::*;
use crate::limits::{MAX_DIALS_PER_TICK, MAX_HANDSHAKES, MAX_NODES, MAX_STRANGERS};
use crate::wire::Gossip;

fn gossip(nodes: impl Iterator<Item = u64>, flags: Flags) -> Body<'static> {
    let entry = |node| Gossip {
        id: id(node),
        ping_sent_secs: 0,
        pong_received_secs: u32::MAX,
        ip: "127.0.0.1",
        ports: header(node).ports,
        flags,
    };
    Body::Heartbeat(
        Kind::PONG,
        Heartbeat { gossip: nodes.map(entry).collect(), ..Heartbeat::default() },
    )
}

#[test]
fn a_malformed_message_closes_its_link_and_nothing_else() {
    let mut subject = Subject::new(1);
    let (link, file) = (subject.accept(), subject.node.nodes_conf());
    let header = Some(Header { current_epoch: Epoch(9), ..header(2) });
    let mut bytes = Message { header, body: Body::Fail(id(3)) }.encode().to_vec();
    *bytes.last_mut().unwrap() = b'\n';
    for expected in [vec![Action::Close(link)], vec![]] {
        subject.node.receive(link, bytes.clone().into(), NOW);
        assert_eq!(subject.actions(), expected);
    }
    assert_eq!(subject.node.nodes_conf(), file);
}

#[test]
fn a_stranger_is_answered_and_not_believed() {
    let mut subject = Subject::new(1);
    let claim =
        Header { current_epoch: Epoch(9), config_epoch: Epoch(9), sender: id(9), ..header(1) };
    let publish = Body::Publish { channel: b"c", payload: b"m", sharded: false };
    assert_eq!(kinds(&subject.hear(claim.clone(), beat(Kind::PING))), [Kind::PONG]);
    for body in [gossip(20..30, Flags::PRIMARY), Body::Fail(id(2)), publish.clone()] {
        assert_eq!(subject.hear(claim.clone(), body), []);
    }
    let link = subject.accept();
    subject.node.receive(link, Message { header: None, body: publish }.encode(), NOW);
    assert_eq!(subject.actions(), [Action::Close(link)]);
    assert_eq!((subject.node.nodes().count(), subject.node.current_epoch()), (5, Epoch(3)));
}

#[test]
fn a_heartbeat_without_news_costs_no_save_and_no_new_routes() {
    let mut subject = Subject::new(1);
    for node in 2..=5 {
        assert_eq!(subject.hear(header(node), gossip(1..6, Flags::default())), []);
    }
    assert_eq!(subject.hear(header(2), Body::Ignored(Kind::MODULE)), []);
    let moved = Header { ports: Ports { main: 9, other: 0, bus: 9 }, ..header(5) };
    let link = subject.accept();
    subject.node.receive(
        link,
        Message { header: Some(moved), body: beat(Kind::PING) }.encode(),
        NOW,
    );
    let actions = subject.actions();
    assert_eq!(actions[0], Action::Save { fsync: false });
    assert!(!actions.contains(&Action::Reroute), "no slot leads to a replica");
}

#[test]
fn a_heartbeat_from_before_a_failover_does_not_undo_it() {
    let mut subject = Subject::new(3);
    subject.hear(Header { primary: None, config_epoch: Epoch(4), ..header(4) }, beat(Kind::PONG));
    let routes = subject.node.routes();
    assert!(matches!(routes.owner(slot(0)), Owner::Other(at) if at.tcp_port == 4));
    subject.hear(header(4), beat(Kind::PONG));
    assert_eq!(kinds(&subject.hear(header(1), beat(Kind::PONG))), [Kind::UPDATE]);
    assert_eq!(subject.node.routes(), routes);
}

#[test]
fn slots_are_never_unassigned_if_the_old_primary_speaks_first() {
    let mut subject = Subject::new(3);
    subject.hear(
        Header { primary: Some(id(4)), config_epoch: Epoch(4), ..header(1) },
        beat(Kind::PONG),
    );
    let routes = subject.node.routes();
    assert!(
        routes.is_up() && matches!(routes.owner(slot(0)), Owner::Other(at) if at.tcp_port == 4)
    );
}

#[test]
fn the_last_epoch_and_the_last_moment_do_no_harm() {
    let mut subject = Subject::new(1);
    subject.hear(
        Header { current_epoch: Epoch(u64::MAX), config_epoch: Epoch(1), ..header(2) },
        beat(Kind::PONG),
    );
    assert_eq!(subject.node.bump_epoch(NOW), (false, Epoch(1)));
    let endless = Settings {
        node_timeout: u64::MAX,
        manual_failover_timeout: u64::MAX,
        ..Settings::default()
    };
    subject.node.configure(endless);
    assert!(
        subject.hear(header(4), Body::PauseRequest).contains(&Action::Pause { until: u64::MAX })
    );
    subject.tick(u64::MAX - NOW);
    assert!(subject.node.routes().is_up());
}

#[test]
fn gossip_cannot_grow_the_table_beyond_its_limit() {
    let mut subject = Subject::new(1);
    subject.hear(header(2), gossip(100..100 + 2 * MAX_NODES as u64, Flags::PRIMARY));
    assert_eq!(subject.node.nodes().count(), MAX_NODES);
    assert_eq!(subject.node.meet(HERE, 1, 1, NOW), Err(Refusal::TooManyNodes));
    let dials =
        subject.tick(100).into_iter().filter(|action| matches!(action, Action::Connect { .. }));
    assert_eq!(dials.count(), MAX_DIALS_PER_TICK);
    assert_eq!(Subject::start(&subject.node.nodes_conf()).node.nodes().count(), MAX_NODES);
}

#[test]
fn handshakes_and_strangers_are_limited_and_expire() {
    let mut subject = Subject::new(1);
    let met = (1..).take_while(|port| subject.node.meet(HERE, 1, *port, NOW).is_ok()).count();
    assert_eq!(met, MAX_HANDSHAKES);
    assert!(matches!(subject.hear(header(2000), beat(Kind::MEET))[..], [Action::Close(_)]));
    let accepted = (0..).take_while(|_| subject.node.accepted(HERE, HERE, NOW).is_ok()).count();
    assert_eq!(accepted, MAX_STRANGERS);

    (0..10).for_each(|_| drop(subject.tick(4000)));
    assert_eq!(subject.node.nodes().count(), 5);
    subject.accept();
}

#[test]
fn a_failure_needs_fresh_reports_from_a_majority_of_the_primaries() {
    let mut subject = Subject::new(4);
    let report = |subject: &mut Subject, node| {
        kinds(&subject.hear(header(node), gossip(3..4, Flags::SUSPECTED)))
    };
    report(&mut subject, 1);
    subject.now += 30_001;
    for node in [1, 2, 5] {
        subject.hear(header(node), beat(Kind::PONG));
    }
    subject.tick(0);
    assert_eq!(subject.node.node(id(3)).unwrap().health(), Health::Suspected);
    assert_eq!([report(&mut subject, 2), report(&mut subject, 5)], [[], []]);
    assert_eq!(subject.node.count_failure_reports(id(3)), Ok(1));
    assert_eq!(report(&mut subject, 1), [Kind::FAIL; 3]);
    assert!(subject.node.info().contains("cluster_slots_fail:16184\r\n"));
}

#[test]
fn the_drop_filter_drops_and_may_close() {
    let mut subject = Subject::new(1);
    subject.node.switches().drop = DropFilter::from_code(0);
    assert_eq!(subject.hear(header(2), beat(Kind::PING)), []);
    assert_eq!(kinds(&subject.hear(header(2), beat(Kind::MEET))), [Kind::PONG]);
    *subject.node.switches() = Switches {
        drop: DropFilter::from_code(-2),
        close_link_on_drop: true,
        ..Switches::default()
    };
    assert!(matches!(subject.hear(header(2), Body::Vote)[..], [Action::Close(_)]));
}
