//! The index of keys by their slots in a cluster.
//!
//! A slot has no say in where a key is kept, so that a hot slot is spread over all stripes. Instead
//! each shard keeps a [`Mark`] for each of its keys, from which its table finds the key again. Only
//! the coming and going of a key touches the index.

mod index;
mod purge;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use rdma_kv_protocol::internal::{SLOTS, slot_of};

pub(super) use self::index::SlotIndex;
use super::{Entry, Key, Shard};

/// The number of values that the part of a hash in a mark can have. A mark names one group of a
/// table until the store has about 900 million keys, and then two, and so on.
const RESIDUES: u32 = 1 << (u32::BITS - SLOTS.ilog2());

/// From the top down: a key's slot, and its *residue*, the low bits of its hash. Keys may share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark(u32);

impl Mark {
    #[inline]
    pub(super) fn of(key: Key<'_>) -> Self {
        Self::new(slot_of(key.bytes), key.hash.modulo(RESIDUES as usize) as u32)
    }

    fn new(slot: u16, residue: u32) -> Self {
        Self(u32::from(slot) * RESIDUES + residue)
    }

    /// Those of a slot, from a residue on.
    fn range(slot: u16, from: u32) -> RangeInclusive<Self> {
        Self::new(slot, from)..=Self::new(slot, RESIDUES - 1)
    }

    fn slot(self) -> u16 {
        (self.0 / RESIDUES) as u16
    }

    fn residue(self) -> u32 {
        self.0 % RESIDUES
    }
}

impl Shard {
    pub(super) fn count_in_slot(&self, slot: u16) -> usize {
        self.slots().map_or(0, |slots| slots.count(Mark::range(slot, 0)))
    }

    /// The keys of a slot with their residues, in the order of those, from the residue `from` on.
    pub(super) fn in_slot(&self, slot: u16, from: u64) -> impl Iterator<Item = (u64, &Entry)> {
        let slots = self.slots().filter(|_| from < RESIDUES.into()).into_iter();
        let marks = slots.flat_map(move |slots| slots.distinct(Mark::range(slot, from as u32)));
        marks.map(Mark::residue).flat_map(move |residue| {
            let entries = self.table().congruent(residue as usize, RESIDUES as usize);
            entries.filter(move |it| slot_of(it.key()) == slot).map(move |it| (residue.into(), it))
        })
    }
}
