//! Who owns each slot, and which slots are moving.

use std::collections::BTreeMap;

use super::{Health, Key, ME, Save, Topology};
use crate::{Epoch, Routes, Slot, SlotSet, Transfer};

/// A count of the primaries that own slots.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Census {
    pub(crate) voters: usize,
    pub(crate) online: usize,
    /// The slots whose owner has not failed.
    pub(crate) covered: usize,
}

impl Census {
    pub(crate) fn majority(self) -> usize {
        self.voters / 2 + 1
    }
}

impl Topology {
    pub(crate) fn owner(&self, slot: Slot) -> Option<Key> {
        self.owners[slot.index()]
    }

    /// The slot's owner, unless it has let go of the slot.
    pub(crate) fn claimant(&self, slot: Slot) -> Option<Key> {
        self.owner(slot).filter(|_| !self.released.contains(slot))
    }

    /// The slots that a node owns and still claims.
    pub(crate) fn claimed_by(&self, key: Key) -> SlotSet {
        self[key].slots.without(&self.released)
    }

    /// A node that claims one of these slots with a later epoch than this one.
    pub(crate) fn later_claimant(&self, slots: &SlotSet, epoch: Epoch) -> Option<Key> {
        slots.iter().filter_map(|slot| self.claimant(slot)).find(|key| self[*key].epoch > epoch)
    }

    /// Whether a node's claim to these slots would change nothing. That is the usual case.
    pub(crate) fn agrees(&self, key: Key, claim: &SlotSet) -> bool {
        self[key].slots == *claim && !claim.intersects(&self.released)
    }

    /// Notes which of its own slots a node no longer claims, and returns them.
    pub(crate) fn release_all_but(&mut self, key: Key, claim: &SlotSet) -> SlotSet {
        let dropped = self[key].slots.without(claim);
        self.released = self.released.without(&self[key].slots).union(&dropped);
        dropped
    }

    /// Gives slots to a primary, or to no node.
    pub(crate) fn assign(&mut self, slots: &SlotSet, to: Option<Key>) {
        if slots.is_empty() {
            return;
        }
        let mut previous = None;
        for slot in slots.iter() {
            let old = std::mem::replace(&mut self.owners[slot.index()], to);
            if let Some(old) = old.filter(|_| old != previous) {
                previous = Some(old);
                if self[old].slots.contains(slot) {
                    self.node_mut(old).slots = self[old].slots.without(slots);
                }
            }
        }
        if let Some(to) = to {
            debug_assert!(self[to].is_primary());
            if !self[to].votes() && self.iter().any(|(_, node)| !node.replicas.is_empty()) {
                self.node_mut(to).expects_replicas = true;
            }
            self.node_mut(to).slots = self[to].slots.union(slots);
        }
        self.released = self.released.without(slots);
        self.census.take();
        self.rearrange(Save::Durable);
    }

    pub(crate) fn transfers(&self) -> &BTreeMap<Slot, Transfer<Key>> {
        &self.transfers
    }

    pub(crate) fn transfer(&self, slot: Slot) -> Option<Transfer<Key>> {
        self.transfers.get(&slot).copied()
    }

    pub(crate) fn is_importing(&self, slot: Slot) -> bool {
        matches!(self.transfer(slot), Some(Transfer::ImportingFrom(_)))
    }

    pub(crate) fn set_transfer(&mut self, slot: Slot, transfer: Option<Transfer<Key>>) {
        let old = match transfer {
            Some(transfer) => self.transfers.insert(slot, transfer),
            None => self.transfers.remove(&slot),
        };
        if old != transfer {
            self.rearrange(Save::Plain);
        }
    }

    pub(crate) fn clear_transfers(&mut self) {
        if !std::mem::take(&mut self.transfers).is_empty() {
            self.rearrange(Save::Plain);
        }
    }

    pub(crate) fn census(&self) -> Census {
        *self.census.get_or_init(|| {
            let mut census = Census::default();
            for (_, node) in self.iter().filter(|(_, node)| node.votes()) {
                census.voters += 1;
                census.online += usize::from(node.health == Health::Online);
                census.covered += if node.has_failed() { 0 } else { node.slots.len() };
            }
            census
        })
    }

    /// Each run of slots with one owner, in order: its first slot, its last, and the owner.
    pub(crate) fn runs(&self) -> Vec<(Slot, Slot, Key)> {
        let mut runs = Vec::new();
        for (key, node) in self.iter() {
            runs.extend(node.slots.ranges().map(|range| (*range.start(), *range.end(), key)));
        }
        runs.sort_unstable_by_key(|run| run.0);
        runs
    }

    pub(crate) fn routes(&self, up: bool) -> Routes {
        let endpoint = |key: &Key| self[*key].endpoint.clone();
        let moving = self.transfers.keys().copied().collect();
        Routes {
            up,
            replica: self[ME].is_replica(),
            served: if up { self[ME].slots.without(&moving) } else { SlotSet::new() },
            shard: self[self.lead(ME)].slots.clone(),
            runs: self
                .runs()
                .iter()
                .map(|(first, last, key)| (*first, *last, endpoint(key)))
                .collect(),
            transfers: self
                .transfers
                .iter()
                .map(|(slot, way)| (*slot, way.map(endpoint)))
                .collect(),
        }
    }
}
