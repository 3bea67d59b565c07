//! The cluster's bus, between five live nodes.
//!
//! The input is a list of steps of four bytes each. They pass time, give commands, and deliver,
//! damage or forge messages. Starting from real messages gets past the 2,256-byte header, which
//! random bytes would hardly ever do.

#![no_main]

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};

use rdma_kv_cluster::{
    Action, Audience, Cluster, Failover, LinkId, Local, NodeId, Origin, Owner, PREFIX_LEN,
    PrimaryLink, Reset, SetSlot, Settings, Slot, message_len,
};

const NODES: usize = 5;
const HERE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// The part of a header's bitmap that holds only slots that no node owns. Damage skips it.
const UNUSED: std::ops::Range<usize> = 84..2128;

/// One end of a connection: a node, and its name for the link.
type End = (usize, LinkId);

struct Bus {
    nodes: Vec<Cluster>,
    peers: BTreeMap<End, End>,
    in_flight: VecDeque<(End, Vec<u8>)>,
    now: u64,
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut bus, mut rest) = (Bus::new(), data);
    while let Some((&step, after)) = rest.split_first_chunk() {
        rest = after;
        bus.step(step, &mut rest);
    }
    bus.nodes.iter().for_each(check);
});

/// Names differ in their last byte, so that one damaged byte names another node.
fn id(node: usize) -> NodeId {
    format!("{node:040x}").parse().unwrap()
}

fn settings(node: usize) -> Settings {
    Settings {
        tcp_port: 7000 + node as u16,
        bus_port: 1 + node as u16,
        hostname: "host".into(),
        node_timeout: 1000,
        require_full_coverage: false,
        ..Settings::default()
    }
}

/// Three primaries with four slots each, and two replicas of the first.
fn file(me: usize) -> String {
    let line = |node: usize| {
        let (myself, shard) = (if node == me { "myself," } else { "" }, id(10 + node));
        let role = match node {
            0..3 => format!("master - 0 1 {} connected {}-{}", node + 1, node * 4, node * 4 + 3),
            _ => format!("slave {} 0 1 1 connected", id(0)),
        };
        format!("{} {HERE}:700{node}@{},,shard-id={shard} {myself}{role}\n", id(node), node + 1)
    };
    (0..NODES).map(line).collect::<String>() + "vars currentEpoch 3 lastVoteEpoch 0"
}

impl Bus {
    fn new() -> Self {
        let now = 1_000_000;
        let start = |node| {
            Cluster::restore(file(node).as_bytes(), settings(node), node as u64, now).unwrap()
        };
        Self {
            nodes: (0..NODES).map(start).collect(),
            peers: BTreeMap::new(),
            in_flight: VecDeque::new(),
            now,
        }
    }

    fn step(&mut self, [code, node, a, b]: [u8; 4], rest: &mut &[u8]) {
        let at = usize::from(node) % NODES;
        match (code % 16, self.in_flight.front_mut()) {
            (0, _) => {
                self.now += u64::from(a) * 100;
                self.nodes.iter_mut().for_each(|node| node.tick(self.now));
            }
            (1, _) => (0..a).for_each(|_| self.deliver()),
            (2, Some((_, message))) if !message.is_empty() => {
                let offset = usize::from(u16::from_be_bytes([node % 4, a]));
                let offset = if offset < UNUSED.start { offset } else { offset + UNUSED.len() }
                    % message.len();
                message[offset] = b;
            }
            (3, Some((_, message))) => {
                let len =
                    message.len().saturating_add_signed(a.cast_signed().into()).max(PREFIX_LEN);
                message.resize(len, b);
                message[4..8].copy_from_slice(&(len as u32).to_be_bytes());
            }
            (4, _) => {
                let forged = rest.split_off(..rest.len().min(a.into())).unwrap();
                if let Some(end) = self.peers.keys().nth(b.into()) {
                    self.in_flight.push_front((*end, forged.to_vec()));
                }
            }
            (5, Some(first)) => {
                let replay = first.clone();
                self.in_flight.push_back(replay);
            }
            (6, _) => {
                let file = self.nodes[at].nodes_conf();
                self.nodes[at] =
                    Cluster::restore(file.as_bytes(), settings(at), a.into(), self.now).unwrap();
                self.in_flight.retain(|((node, _), _)| *node != at);
                self.peers.retain(|(one, _), (other, _)| *one != at && *other != at);
            }
            (7, _) => self.in_flight.retain(|((node, _), _)| *node != at),
            (code, _) => command(&mut self.nodes[at], code, a, b, self.now),
        }
        (0..NODES).for_each(|node| self.drain(node));
    }

    fn deliver(&mut self) {
        if let Some(((node, link), message)) = self.in_flight.pop_front() {
            self.nodes[node].receive(link, message.into(), self.now);
            self.drain(node);
        }
    }

    fn drain(&mut self, node: usize) {
        let (now, primary_link) = (self.now, PrimaryLink::Up { last_interaction: self.now });
        self.nodes[node].observe(Local { repl_offset: 1, primary_link, ..Local::default() });
        while let Some(action) = self.nodes[node].poll_action() {
            match action {
                Action::Connect { link, port: port @ 1..=5, .. } => {
                    let other = usize::from(port) - 1;
                    let accepted = (other, self.nodes[other].accepted(HERE, HERE, now).unwrap());
                    self.peers.extend([((node, link), accepted), (accepted, (node, link))]);
                    self.nodes[node].connected(link, HERE, now);
                }
                Action::Connect { link, .. } => self.nodes[node].closed(link, now),
                Action::Send { link, message } => {
                    assert_eq!(message_len(message.first_chunk().unwrap()), Ok(message.len()));
                    self.in_flight
                        .extend(self.peers.get(&(node, link)).map(|end| (*end, message.to_vec())));
                }
                Action::Close(link) => {
                    if let Some((other, link)) = self.peers.remove(&(node, link)) {
                        self.peers.remove(&(other, link));
                        self.nodes[other].closed(link, now);
                    }
                }
                Action::Pause { .. } => self.nodes[node].paused(1, now),
                _ => {}
            }
        }
    }
}

fn command(node: &mut Cluster, code: u8, a: u8, b: u8, now: u64) {
    let (slot, named) = (Slot::from_hash(u16::from(a % 16)), id(usize::from(a) % NODES));
    let partner = id(usize::from(b % 16) % NODES);
    let changes = [
        SetSlot::Migrating(partner),
        SetSlot::Importing(partner),
        SetSlot::Stable,
        SetSlot::Node(partner),
    ];
    // Any of them may be refused.
    let _ = match code {
        8 => node.failover(
            [Failover::Default, Failover::Force, Failover::Takeover][usize::from(a % 3)],
            None,
            now,
        ),
        9 => node.set_slot(slot, changes[usize::from(b / 16 % 4)], b >= 128, Origin::Primary, now),
        10 => node.replicate((b < 128).then_some(named), now),
        11 => node.forget(named, now),
        12 => node.reset(if a == 0 { Reset::Soft } else { Reset::Hard }, now),
        13 => node.meet(HERE, 7000, 1 + u16::from(a % 6), now),
        14 => node.publish(b"channel", b"message", a > 0),
        _ if b < 128 => node.add_slots([slot], now),
        _ => node.del_slots([slot], now),
    };
}

/// The file, the routes and the views tell the same story.
fn check(node: &Cluster) {
    let again = Cluster::restore(node.nodes_conf().as_bytes(), Settings::default(), 1, 0).unwrap();
    let owners = |node: &Cluster| {
        node.slot_ranges().into_iter().map(|(run, owner)| (run, owner.id())).collect::<Vec<_>>()
    };
    assert_eq!(owners(&again), owners(node));
    assert_eq!(node.nodes_text(Audience::default()).lines().count(), node.nodes().count());
    let routes = node.routes();
    assert_eq!(routes.is_replica(), node.myself().is_replica());
    for (run, owner) in node.slot_ranges() {
        assert!(!owner.is_replica() && owner.config_epoch() <= node.current_epoch());
        match routes.owner(*run.start()) {
            Owner::Me => assert!(owner.is_myself()),
            Owner::MyPrimary(at) | Owner::Other(at) => assert_eq!(at, owner.endpoint()),
            Owner::Unassigned => panic!("slot {} has no route", run.start()),
        }
    }
}
