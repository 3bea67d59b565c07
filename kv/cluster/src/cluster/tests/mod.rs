//! One node, fed with messages that the tests compose. Whole clusters are in `tests/simulation`.

mod commands;
mod peers;
mod votes;

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use crate::wire::{Body, Flags, Header, Heartbeat, Kind, Message, Ports};
use crate::*;

const HERE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const NOW: Millis = 1_000_000;

/// Nodes 1, 2 and 3 are primaries, with their number as their epoch. Node 4 replicates node 1,
/// and node 5 node 2.
const PRIMARY_OF: [u64; 6] = [0, 1, 2, 3, 1, 2];
const SLOTS: [(u16, u16); 4] = [(1, 0), (0, 99), (100, 199), (200, 16_383)];

fn id(node: u64) -> NodeId {
    format!("{node:040x}").parse().unwrap()
}

fn slot(number: u16) -> Slot {
    Slot::new(number).unwrap()
}

fn header(node: u64) -> Header<'static> {
    let shard = PRIMARY_OF.get(node as usize).copied().unwrap_or(0);
    let (first, last) = SLOTS[shard as usize];
    Header {
        sender: id(node),
        primary: (shard != node && shard != 0).then(|| id(shard)),
        current_epoch: Epoch(3),
        config_epoch: Epoch(shard),
        slots: Cow::Owned(slot(first).through(slot(last)).collect()),
        offset: 0,
        ip: "",
        ports: Ports { main: node as u16, other: 0, bus: 10_000 + node as u16 },
        flags: Flags::ABILITIES,
        cluster_up: true,
        paused: false,
        force_vote: false,
    }
}

fn beat(kind: Kind) -> Body<'static> {
    Body::Heartbeat(kind, Heartbeat::default())
}

/// One of the five nodes, which has been up for a while and has a link to each of the others.
struct Subject {
    node: Cluster,
    now: Millis,
}

impl Subject {
    fn new(me: u64) -> Self {
        let line = |node: u64| {
            let Header { sender, primary, config_epoch, slots, ports, .. } = header(node);
            let myself = if node == me { "myself," } else { "" };
            let role = match primary {
                Some(primary) => format!("slave {primary} 0 1 {config_epoch} connected"),
                None => format!("master - 0 1 {config_epoch} connected {slots}"),
            };
            format!("{sender} {HERE}:{node}@{} {myself}{role}\n", ports.bus)
        };
        let file = (1..=5).map(line).collect::<String>() + "vars currentEpoch 3 lastVoteEpoch 0";
        Self::start(&file)
    }

    fn start(file: &str) -> Self {
        let node = Cluster::restore(file.as_bytes(), Settings::default(), 1, NOW - 2000).unwrap();
        let mut subject = Self { node, now: NOW };
        for action in subject.tick(0) {
            if let Action::Connect { link, .. } = action {
                subject.node.connected(link, HERE, NOW);
            }
        }
        subject.actions();
        subject
    }

    fn actions(&mut self) -> Vec<Action> {
        std::iter::from_fn(|| self.node.poll_action()).collect()
    }

    fn tick(&mut self, elapsed: Millis) -> Vec<Action> {
        self.now += elapsed;
        self.node.tick(self.now);
        self.actions()
    }

    fn accept(&mut self) -> LinkId {
        self.node.accepted(HERE, HERE, self.now).unwrap()
    }

    /// Delivers a message on this node's link to its sender, or else on a new one.
    fn hear(&mut self, header: Header<'_>, body: Body<'_>) -> Vec<Action> {
        let known = self.node.links().into_iter().find(|link| link.node == header.sender);
        let link = known.map_or_else(|| self.accept(), |known| known.link);
        self.node.receive(link, Message { header: Some(header), body }.encode(), self.now);
        self.actions()
    }
}

/// The messages among some actions.
fn sent(actions: &[Action]) -> impl Iterator<Item = Message<'_>> {
    actions.iter().filter_map(|action| match action {
        Action::Send { message, .. } => Some(Message::decode(message).unwrap()),
        _ => None,
    })
}

fn kinds(actions: &[Action]) -> Vec<Kind> {
    sent(actions).map(|message| message.body.kind()).collect()
}
