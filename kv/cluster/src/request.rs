//! The arguments of the operator's commands.

use crate::NodeId;

/// The forms of `CLUSTER SETSLOT`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SetSlot {
    /// The slot's keys start to arrive from this node.
    Importing(NodeId),
    /// The slot's keys start to leave for this node.
    Migrating(NodeId),
    /// The slot stops moving.
    Stable,
    /// The slot now belongs to this node.
    Node(NodeId),
}

/// Who sent a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A client.
    Client,
    /// This node's primary, in the replication stream.
    Primary,
}

/// The forms of `CLUSTER FAILOVER`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failover {
    /// Pause the primary, catch up with it, and then ask for votes. No write is lost.
    Default,
    /// Ask for votes at once.
    Force,
    /// Take the slots without a vote.
    Takeover,
}

/// The forms of `CLUSTER RESET`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reset {
    /// Forget all nodes and slots.
    Soft,
    /// Also take a new name, and set the epochs to 0.
    Hard,
}

/// Which end opened a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// This node did.
    To,
    /// The peer did.
    From,
}
