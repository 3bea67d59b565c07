//! The snapshot from which every core decides whether to run a command or to redirect it.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::{Endpoint, Slot, SlotSet};

/// Who serves each slot. It never changes: [`Action::Reroute`](crate::Action::Reroute) announces
/// its successor.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Routes {
    pub(crate) up: bool,
    pub(crate) replica: bool,
    /// The slots that are this node's and are not moving. It is empty while the cluster is down.
    pub(crate) served: SlotSet,
    /// The slots of this node, or of its primary.
    pub(crate) shard: SlotSet,
    /// Each run of slots with one owner, in order: its first slot, its last, and the owner.
    pub(crate) runs: Vec<(Slot, Slot, Arc<Endpoint>)>,
    pub(crate) transfers: BTreeMap<Slot, Transfer<Arc<Endpoint>>>,
}

/// The owner of a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner<'a> {
    /// This node.
    Me,
    /// The primary that this node replicates.
    MyPrimary(&'a Endpoint),
    /// A node of another shard.
    Other(&'a Endpoint),
    /// No node.
    Unassigned,
}

/// The direction in which a slot's keys are moving, and the node at the other end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transfer<N> {
    /// They leave this shard.
    MigratingTo(N),
    /// They enter this shard.
    ImportingFrom(N),
}

impl<N> Transfer<N> {
    /// The node at the other end.
    pub fn partner(&self) -> &N {
        let (Self::MigratingTo(node) | Self::ImportingFrom(node)) = self;
        node
    }

    pub(crate) fn map<'a, M>(&'a self, convert: impl FnOnce(&'a N) -> M) -> Transfer<M> {
        match self {
            Self::MigratingTo(node) => Transfer::MigratingTo(convert(node)),
            Self::ImportingFrom(node) => Transfer::ImportingFrom(convert(node)),
        }
    }
}

impl Routes {
    /// Whether the slot is this node's and is not moving, and the cluster is up. It tests one bit.
    #[inline]
    pub fn serves(&self, slot: Slot) -> bool {
        self.served.contains(slot)
    }

    /// Whether `cluster_state` is `ok`.
    pub fn is_up(&self) -> bool {
        self.up
    }

    /// Whether this node is a replica.
    pub fn is_replica(&self) -> bool {
        self.replica
    }

    /// The slots of this node, or of its primary. Sharded channels in other slots have moved away.
    pub fn shard_slots(&self) -> &SlotSet {
        &self.shard
    }

    /// The slot's owner, even if the cluster is down.
    pub fn owner(&self, slot: Slot) -> Owner<'_> {
        let ours = self.shard.contains(slot);
        if ours && !self.replica {
            return Owner::Me;
        }
        match self.runs.get(self.runs.partition_point(|(_, last, _)| *last < slot)) {
            Some((_, _, owner)) if ours => Owner::MyPrimary(owner),
            Some((first, _, owner)) if *first <= slot => Owner::Other(owner),
            _ => Owner::Unassigned,
        }
    }

    /// Whether the slot is moving. A replica knows this of its primary's slots.
    pub fn transfer(&self, slot: Slot) -> Option<Transfer<&Endpoint>> {
        self.transfers.get(&slot).map(|transfer| transfer.map(Arc::as_ref))
    }
}
