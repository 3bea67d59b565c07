//! The keys of one slot of a cluster. A slot is below `SLOTS`.

use rdma_kv_protocol::internal::SLOTS;

use super::write::{Cause, Change};
use super::{Db, DbIndex};
use crate::stripe::STRIPES;
use crate::{Entry, Key, Shard};

/// These need every stripe locked. As in Valkey, only a scan leaves out the keys that have expired
/// but not yet gone.
impl Db<'_> {
    /// The number of keys in a slot.
    pub fn count_in_slot(&self, slot: u16) -> usize {
        self.shards().map(|shard| shard.count_in_slot(slot)).sum()
    }

    /// The names of a slot's keys, up to `limit` of them.
    pub fn keys_in_slot(&self, slot: u16, limit: usize) -> Vec<&[u8]> {
        let entries = self.shards().flat_map(|shard| shard.in_slot(slot, 0));
        entries.map(|(_, entry)| entry.key()).take(limit).collect()
    }

    /// As [`Db::scan`], for the keys of one slot. Its cursors are its own, and are below 2^26.
    pub fn scan_slot<'a>(
        &'a self,
        slot: u16,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a Entry),
    ) -> u64 {
        let (first, from) = (cursor as usize % STRIPES, cursor / STRIPES as u64);
        let (mut left, mut last) = (count, None);
        for (number, shard) in self.shards().enumerate().skip(first) {
            for (residue, entry) in shard.in_slot(slot, if number == first { from } else { 0 }) {
                let here = residue * STRIPES as u64 + number as u64;
                // Keys that share a cursor go together.
                if last.replace(here).is_some_and(|last| last != here) && left == 0 {
                    return here;
                }
                left = left.saturating_sub(1);
                if !self.has_expired(entry) {
                    visit(entry);
                }
            }
        }
        0
    }

    /// Whether any database has a key in a slot.
    pub fn is_slot_occupied(&self, slot: u16) -> bool {
        self.shards_of_all().any(|shard| shard.in_slot(slot, 0).next().is_some())
    }

    /// For each slot, the number of its keys in all databases. It reads four bytes for each key.
    pub fn count_by_slot(&self) -> Vec<usize> {
        let mut counts = vec![0; SLOTS];
        self.shards_of_all().filter_map(Shard::slots).for_each(|it| it.tally(&mut counts));
        counts
    }

    fn shards_of_all(&self) -> impl Iterator<Item = &Shard> {
        (0..STRIPES).flat_map(|number| &self.guards.view(number).shards)
    }
}

impl Db<'_> {
    /// Removes up to `limit` keys of a slot from all databases of a locked stripe. Returns how many.
    pub(crate) fn purge(&mut self, stripe: usize, slot: u16, limit: usize) -> usize {
        let mut removed = 0;
        for index in DbIndex::all() {
            self.index = index;
            let entries = self.shard(stripe).in_slot(slot, 0).take(limit - removed);
            let names = Vec::from_iter(entries.map(|(_, entry)| entry.key().to_vec()));
            for key in names.iter().map(|name| Key::new(name)) {
                let (at, _) = self.shard(stripe).find(key).expect("it has just been listed");
                self.apply(key, <Change>::Remove(at, Cause::Purge));
            }
            removed += names.len();
        }
        removed
    }
}
