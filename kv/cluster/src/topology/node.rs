//! What is known about one node.

use std::sync::Arc;

use crate::wire::Flags;
use crate::{Endpoint, Epoch, LinkId, Millis, NodeId, ShardId, SlotSet};

/// A node's place in the table. It is used again after the node is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(pub(super) u16);

impl Key {
    pub(crate) const MIN: Self = Self(0);
    pub(crate) const MAX: Self = Self(u16::MAX);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// Nothing has been heard from it or about it.
    Unknown,
    Primary,
    /// A replica, and its primary if that is known.
    Replica(Option<Key>),
}

/// Whether a node answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    /// It does.
    Online,
    /// It does not answer this node: `fail?`.
    Suspected,
    /// A majority of the primaries cannot reach it: `fail`.
    Failed,
}

/// The fields up to `zone` are in the file or the routes, so they change only through
/// [`Topology`](super::Topology), which notes what has to be done about it.
#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) id: NodeId,
    pub(crate) shard: ShardId,
    pub(crate) role: Role,
    /// Ordered by name.
    pub(crate) replicas: Vec<Key>,
    /// The epoch of its last claim as a primary.
    pub(crate) epoch: Epoch,
    pub(crate) slots: SlotSet,
    pub(crate) health: Health,
    pub(crate) endpoint: Arc<Endpoint>,
    /// The flags of its latest header.
    pub(crate) flags: Flags,
    pub(crate) nodename: Box<str>,
    pub(crate) zone: Box<str>,
    /// It has had replicas, or joined a cluster that has some. Spare replicas move only to such nodes.
    pub(crate) expects_replicas: bool,
    pub(crate) contact: Contact,
}

/// The conversation with a node, which does not outlast the process.
#[derive(Debug, Default)]
pub(crate) struct Contact {
    /// When the handshake began, if the node's name is still a made-up one.
    pub(crate) handshake: Option<Millis>,
    /// It may not know this node, so a new link starts with `MEET`.
    pub(crate) must_meet: bool,
    pub(crate) outbound: Option<Outbound>,
    pub(crate) inbound: Option<LinkId>,
    /// When the oldest unanswered ping was sent, or the attempt to connect for it began.
    pub(crate) ping_sent: Option<Millis>,
    /// When it last answered this node, or another one according to gossip.
    pub(crate) pong_received: Millis,
    /// When it last sent anything.
    pub(crate) heard: Millis,
    pub(crate) dialed: Millis,
    /// Since when an inbound link is overdue: it was learned, or lost one, or was sent a `MEET`.
    pub(crate) awaited: Millis,
    pub(crate) failed_at: Millis,
    pub(crate) offset: u64,
}

/// The link that this node opens to another.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Outbound {
    pub(crate) link: LinkId,
    pub(crate) created: Millis,
    pub(crate) stage: Stage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Connecting,
    Open,
    /// The right node has answered on it.
    Answered,
    /// The peer knows whose link it is, so it accepts light headers.
    Introduced,
}

impl Node {
    pub(crate) fn new(id: NodeId, shard: ShardId, endpoint: Endpoint, now: Millis) -> Self {
        Self {
            id,
            shard,
            role: Role::Unknown,
            replicas: Vec::new(),
            epoch: Epoch(0),
            slots: SlotSet::new(),
            health: Health::Online,
            endpoint: Arc::new(endpoint),
            flags: Flags::default(),
            nodename: Box::default(),
            zone: Box::default(),
            expects_replicas: false,
            contact: Contact { awaited: now, ..Contact::default() },
        }
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    pub(crate) fn is_replica(&self) -> bool {
        matches!(self.role, Role::Replica(_))
    }

    pub(crate) fn primary(&self) -> Option<Key> {
        match self.role {
            Role::Replica(primary) => primary,
            Role::Primary | Role::Unknown => None,
        }
    }

    /// Only primaries own slots, and only those that do have a say about failures and elections.
    pub(crate) fn votes(&self) -> bool {
        !self.slots.is_empty()
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.health == Health::Failed
    }

    pub(crate) fn has_address(&self) -> bool {
        !self.endpoint.ip.is_empty()
    }

    pub(crate) fn in_handshake(&self) -> bool {
        self.contact.handshake.is_some()
    }

    /// The outbound link, once it is open.
    pub(crate) fn link(&self) -> Option<LinkId> {
        self.contact.outbound.filter(|out| out.stage != Stage::Connecting).map(|out| out.link)
    }
}
