//! A point-in-time view of the store, taken with no fork while writes go on.
//!
//! At one instant, with every stripe locked, each shard gets a [`Capture`]. The snapshot then walks
//! the shards a few keys at a time. Before a write changes a key that the walk has yet to reach, the
//! capture keeps what that key held. A shard that is flushed meanwhile stays, as an orphan, until it
//! has been walked.

use std::collections::{HashMap, hash_map};

use futures::executor::block_on;
use parking_lot::MutexGuard;

use super::stripe::{Guards, STRIPES};
use super::table::Table;
use super::{DbIndex, Entry, Key, KeyHash, Store, StripeSet, reclaim};

/// About the most keys that one step takes with a stripe locked.
const STEP: usize = 48;

/// One shard's part in a snapshot.
pub(super) struct Capture {
    /// The shard may since have been swapped to another.
    index: DbIndex,
    cursor: u64,
    /// What the keys that were written ahead of the cursor held, if they existed.
    before: HashMap<Box<[u8]>, Option<Entry>, ahash::RandomState>,
}

impl Capture {
    #[cold]
    pub(super) fn preserve(&mut self, key: Key<'_>, table: &Table) {
        if key.hash.is_ahead_of(self.cursor) && !self.before.contains_key(key.bytes) {
            self.before.insert(key.bytes.into(), table.find(key).map(|(_, entry)| entry.clone()));
        }
    }

    /// Returns whether there is more.
    fn step(&mut self, table: &Table, out: &mut Vec<Entry>) -> bool {
        for _ in 0..STEP {
            let from = self.cursor;
            // If the table has shrunk, the cursor's group also has keys from before it.
            let is_whole = from < table.groups() as u64;
            table.scan(from, |entry| entry.span().prefetch());
            self.cursor = table.scan(from, |entry| {
                let is_due = is_whole || KeyHash::of(entry.key()).is_ahead_of(from);
                if is_due && (self.before.is_empty() || !self.before.contains_key(entry.key())) {
                    out.push(entry.clone());
                }
            });
            if self.cursor == 0 || out.len() >= STEP {
                break;
            }
        }
        self.cursor != 0
    }
}

/// Gives every key, once. Dropping it ends the capture.
pub(crate) struct Snapshot<'a> {
    store: &'a Store,
    _turn: MutexGuard<'a, ()>,
    stripe: usize,
    index: DbIndex,
    taken: Vec<Entry>,
    preserved: hash_map::IntoValues<Box<[u8]>, Option<Entry>>,
    /// The count of changes to the store, at its instant.
    pub(crate) changes: u64,
}

impl Store {
    /// Blocks until any other snapshot, and any script, has ended. Nothing changes during `meanwhile`.
    pub(crate) fn snapshot<R>(&self, meanwhile: impl FnOnce() -> R) -> (Snapshot<'_>, R) {
        let turn = self.snapshotting.lock();
        let _exclusive = block_on(self.gate.close());
        let (mut guards, mut changes) = (Guards::lock(&self.stripes, &StripeSet::ALL), 0);
        for stripe in guards.iter() {
            changes += stripe.counters.changes;
            for (index, shard) in DbIndex::all().zip(&mut stripe.shards).filter(|it| it.1.len() > 0)
            {
                shard.capture =
                    Some(Box::new(Capture { index, cursor: 0, before: HashMap::default() }));
            }
        }
        let (index, taken, preserved) = Default::default();
        (
            Snapshot { store: self, _turn: turn, stripe: 0, index, taken, preserved, changes },
            meanwhile(),
        )
    }
}

impl Snapshot<'_> {
    fn step(&mut self) {
        let stripe = &mut *self.store.stripes[self.stripe].lock();
        let mut shards = stripe.orphans.iter_mut().chain(&mut stripe.shards);
        let Some((capture, table)) =
            shards.find_map(|shard| Some(shard.capture_and_table()).filter(|it| it.0.is_some()))
        else {
            for orphan in stripe.orphans.drain(..) {
                let bytes = orphan.bytes();
                reclaim::dispose(orphan, bytes);
            }
            return self.stripe += 1;
        };
        let finished = capture.take_if(|capture| {
            self.index = capture.index;
            !capture.step(table, &mut self.taken)
        });
        if let Some(capture) = finished {
            self.preserved = capture.before.into_values();
        }
    }
}

impl Iterator for Snapshot<'_> {
    type Item = (DbIndex, Entry);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.taken.pop().or_else(|| self.preserved.find_map(|entry| entry)) {
                Some(entry) => return Some((self.index, entry)),
                None if self.stripe == STRIPES => return None,
                None => self.step(),
            }
        }
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        for lock in &self.store.stripes[self.stripe..] {
            let mut stripe = lock.lock();
            let captures: Vec<_> =
                stripe.shards.iter_mut().filter_map(|shard| shard.capture.take()).collect();
            let garbage = (captures, std::mem::take(&mut stripe.orphans));
            drop(stripe);
            drop(garbage);
        }
    }
}
