//! Why a command, a file or a message is not accepted.

use crate::limits::{MAX_HANDSHAKES, MAX_NODES, MAX_PUBLISH_LEN, MAX_STRANGERS};
use crate::{NodeId, Slot};

/// Why a call changed nothing. It displays as Valkey's error text, without the `ERR ` in front.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's text says what it means")]
pub enum Refusal {
    #[error("Unknown node {0}")]
    UnknownNode(NodeId),
    #[error("I don't know about node {0}")]
    UnknownPartner(NodeId),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetMyPrimary,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    ReplicateNotEmpty,
    #[error("The specified node is not a master")]
    NotAPrimary,
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Slot {0} specified multiple times")]
    SlotRepeated(Slot),
    #[error("Only a master can be assigned slots.")]
    SlotsOnReplica,
    #[error("DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    FlushSlotsWithKeys,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Target node is myself")]
    TargetIsMyself,
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    SlotHasKeys(Slot),
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnPrimary,
    #[error("I'm a replica but my master is unknown to me")]
    PrimaryUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryDown,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochWithPeers,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetWithKeys,
    #[error("Cannot free cluster link(s) to myself")]
    LinkToMyself,
    #[error(
        "Too many nodes: the limits are {MAX_NODES} known nodes and {MAX_HANDSHAKES} handshakes"
    )]
    TooManyNodes,
    #[error("Too many bus connections from unknown nodes: the limit is {MAX_STRANGERS}")]
    TooManyLinks,
    #[error("The message is too large for the cluster bus: the limit is {MAX_PUBLISH_LEN} bytes")]
    MessageTooLarge,
}

/// `nodes.conf` cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct DamagedFile {
    /// The line's number, counted from 1. If something is missing, it is the last line.
    pub line: usize,
    /// What is wrong with it.
    pub cause: String,
}

/// The bytes are not what the protocol allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub(crate) &'static str);
