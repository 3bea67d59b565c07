//! The messages of the bus, and their bytes.
//!
//! Integers are big-endian. A message starts with a 2,256-byte header that describes its sender,
//! except that published and module messages may have a light header of 16 bytes.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::net::{Ipv4Addr, Ipv6Addr};

pub use decode::message_len;

use crate::{Epoch, NodeId, ShardId, SlotSet};

/// How many of a message's first bytes tell its length.
pub const PREFIX_LEN: usize = 14;

pub(crate) const HEADER_LEN: usize = 2256;
const LIGHT_HEADER_LEN: usize = 16;
const GOSSIP_LEN: usize = 104;
const IP_FIELD_LEN: usize = 46;
const SIGNATURE: [u8; 4] = *b"RCmb";
const VERSION: u16 = 1;

/// Set in the type of a message with a light header.
const LIGHT: u16 = 0x8000;

// The bits of a header's first byte of message flags.
const PAUSED: u8 = 1;
const FORCE_VOTE: u8 = 2;
const HAS_EXTENSIONS: u8 = 4;

/// The numbers of the extensions that may follow the gossip.
mod extension {
    pub(super) const HOSTNAME: u16 = 0;
    pub(super) const NODENAME: u16 = 1;
    pub(super) const FORGOTTEN: u16 = 2;
    pub(super) const SHARD: u16 = 3;
    pub(super) const CLIENT_IPV4: u16 = 4;
    pub(super) const CLIENT_IPV6: u16 = 5;
    pub(super) const CLIENT_PORT: u16 = 6;
    pub(super) const CLIENT_TLS_PORT: u16 = 7;
    pub(super) const ZONE: u16 = 8;
}

/// The type of a message. A later version may send one that has no name here.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Kind(pub(crate) u16);

impl Kind {
    pub(crate) const PING: Self = Self(0);
    pub(crate) const PONG: Self = Self(1);
    pub(crate) const MEET: Self = Self(2);
    pub(crate) const FAIL: Self = Self(3);
    pub(crate) const PUBLISH: Self = Self(4);
    pub(crate) const VOTE_REQUEST: Self = Self(5);
    pub(crate) const VOTE: Self = Self(6);
    pub(crate) const UPDATE: Self = Self(7);
    pub(crate) const PAUSE_REQUEST: Self = Self(8);
    pub(crate) const MODULE: Self = Self(9);
    pub(crate) const PUBLISH_SHARD: Self = Self(10);

    pub(crate) fn is_publish(self) -> bool {
        matches!(self, Self::PUBLISH | Self::PUBLISH_SHARD)
    }
}

/// What a header says about its sender, or gossip about its subject.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Flags(u16);

impl Flags {
    pub(crate) const PRIMARY: Self = Self(1);
    pub(crate) const REPLICA: Self = Self(1 << 1);
    pub(crate) const SUSPECTED: Self = Self(1 << 2);
    pub(crate) const FAILED: Self = Self(1 << 3);
    pub(crate) const MYSELF: Self = Self(1 << 4);
    pub(crate) const NO_ADDRESS: Self = Self(1 << 6);
    pub(crate) const EXPECTS_REPLICAS: Self = Self(1 << 8);
    pub(crate) const NO_FAILOVER: Self = Self(1 << 9);
    pub(crate) const EXTENSIONS: Self = Self(1 << 10);
    pub(crate) const LIGHT_PUBLISH: Self = Self(1 << 11);
    /// It accepts a second `MEET`, and a module's message with a light header.
    pub(crate) const REPEATED_MEET: Self = Self(1 << 12);
    /// It is a replica, and holds that its primary has failed.
    pub(crate) const PRIMARY_FAILED: Self = Self(1 << 13);

    /// What a node's software can do. This crate can do all of it.
    pub(crate) const ABILITIES: Self =
        Self(Self::EXTENSIONS.0 | Self::LIGHT_PUBLISH.0 | Self::REPEATED_MEET.0);

    /// Whether any of these flags is set.
    pub(crate) fn has(self, flags: Self) -> bool {
        self.0 & flags.0 != 0
    }

    pub(crate) fn with(self, flags: Self, set: bool) -> Self {
        Self(if set { self.0 | flags.0 } else { self.0 & !flags.0 })
    }

    pub(crate) fn only(self, flags: Self) -> Self {
        Self(self.0 & flags.0)
    }
}

/// A node's ports, in the order of a message.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Ports {
    /// The clients' TLS port if the bus uses TLS, and otherwise their plain port.
    pub(crate) main: u16,
    pub(crate) other: u16,
    pub(crate) bus: u16,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Message<'a> {
    /// `None` for a light header.
    pub(crate) header: Option<Header<'a>>,
    pub(crate) body: Body<'a>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Header<'a> {
    pub(crate) sender: NodeId,
    /// The node that the sender replicates.
    pub(crate) primary: Option<NodeId>,
    pub(crate) current_epoch: Epoch,
    /// This and `slots` are the primary's if the sender is a replica.
    pub(crate) config_epoch: Epoch,
    pub(crate) slots: Cow<'a, SlotSet>,
    pub(crate) offset: u64,
    /// Empty, unless the sender announces an address.
    pub(crate) ip: &'a str,
    pub(crate) ports: Ports,
    pub(crate) flags: Flags,
    pub(crate) cluster_up: bool,
    /// The sender has stopped writes at `offset`, for a manual failover.
    pub(crate) paused: bool,
    /// The sender asks for a vote even from those who can reach its primary.
    pub(crate) force_vote: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Body<'a> {
    /// A `PING`, a `PONG` or a `MEET`.
    Heartbeat(Kind, Heartbeat<'a>),
    Fail(NodeId),
    Publish {
        channel: &'a [u8],
        payload: &'a [u8],
        sharded: bool,
    },
    VoteRequest,
    Vote,
    /// Tells a node with an outdated claim who has the slots now.
    Update {
        owner: NodeId,
        epoch: Epoch,
        slots: SlotSet,
    },
    PauseRequest,
    /// A module's message, or one of a later version.
    Ignored(Kind),
}

impl Body<'_> {
    pub(crate) fn kind(&self) -> Kind {
        match *self {
            Self::Heartbeat(kind, _) | Self::Ignored(kind) => kind,
            Self::Fail(_) => Kind::FAIL,
            Self::Publish { sharded: false, .. } => Kind::PUBLISH,
            Self::Publish { sharded: true, .. } => Kind::PUBLISH_SHARD,
            Self::VoteRequest => Kind::VOTE_REQUEST,
            Self::Vote => Kind::VOTE,
            Self::Update { .. } => Kind::UPDATE,
            Self::PauseRequest => Kind::PAUSE_REQUEST,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Heartbeat<'a> {
    pub(crate) gossip: Vec<Gossip<'a>>,
    pub(crate) profile: Profile<'a>,
    /// Nodes that the operator has removed, and for how many more seconds to keep each out.
    pub(crate) forgotten: Vec<(NodeId, u64)>,
}

/// What the sender knows about a third node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Gossip<'a> {
    pub(crate) id: NodeId,
    pub(crate) ping_sent_secs: u32,
    pub(crate) pong_received_secs: u32,
    pub(crate) ip: &'a str,
    pub(crate) ports: Ports,
    pub(crate) flags: Flags,
}

/// What the sender announces about itself in extensions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Profile<'a> {
    pub(crate) shard: Option<ShardId>,
    pub(crate) hostname: &'a str,
    pub(crate) nodename: &'a str,
    pub(crate) zone: &'a str,
    pub(crate) client_ipv4: Option<Ipv4Addr>,
    pub(crate) client_ipv6: Option<Ipv6Addr>,
    pub(crate) client_tcp_port: u16,
    pub(crate) client_tls_port: u16,
}
