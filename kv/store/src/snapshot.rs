//! A point-in-time view of the store, taken with no fork while writes go on.
//!
//! At one instant, with every stripe locked, each shard gets a [`Capture`]. The snapshot then walks
//! the shards a few keys at a time. Before a write changes a key that the walk has yet to reach, what
//! that key held is *preserved*, and the snapshot takes such entries ahead of their turn. A shard that
//! is flushed meanwhile stays, as an orphan, until it has been walked.

use std::collections::HashSet;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use futures::executor::block_on;
use parking_lot::{Mutex, MutexGuard};

use super::stripe::{Guards, STRIPES, Stripe};
use super::table::HashTable;
use super::{DbIndex, Entry, Key, KeyHash, Kind, Store, StripeSet, brake};

/// About the most keys that one step takes with a stripe locked.
const STEP: usize = 48;

/// A step of the [brake] is at least this part of the data.
const BRAKE_STEPS: usize = 32;

/// One shard's part in a snapshot.
pub(super) struct Capture {
    /// The shard may since have been swapped to another.
    index: DbIndex,
    cursor: u64,
    /// The keys ahead of the cursor that exist and have been written, which the walk passes over.
    written: HashSet<Box<[u8]>, ahash::RandomState>,
}

/// What has been preserved and not yet taken.
pub(super) struct Arrears {
    bytes: AtomicUsize,
    brake_step: AtomicUsize,
    taken_at: Mutex<Instant>,
}

impl Arrears {
    pub(super) fn new() -> Self {
        Self { bytes: 0.into(), brake_step: brake::STEP.into(), taken_at: Instant::now().into() }
    }

    /// In steps of the [brake], unless the snapshot is stuck.
    pub(super) fn steps(&self) -> usize {
        let steps = self.bytes.load(Relaxed) / self.brake_step.load(Relaxed);
        if steps > 0 && self.taken_at.lock().elapsed() < brake::STUCK { steps } else { 0 }
    }

    /// About what keeping an entry costs. A large collection is shared with the key's new value.
    fn cost(entry: &Entry) -> usize {
        const COLLECTION: usize = 8 << 10;
        if entry.kind() == Kind::String { entry.size() } else { entry.size().min(COLLECTION) }
    }

    fn take(&self, stripe: &mut Stripe) -> Vec<(DbIndex, Entry)> {
        if !stripe.preserved.is_empty() {
            self.bytes
                .fetch_sub(stripe.preserved.iter().map(|it| Self::cost(&it.1)).sum(), Relaxed);
            *self.taken_at.lock() = Instant::now();
        }
        mem::take(&mut stripe.preserved)
    }
}

impl Stripe {
    /// Before a change to `key` in a shard that has a capture. Returns the bytes that this keeps.
    #[cold]
    pub(super) fn preserve(
        &mut self,
        index: DbIndex,
        key: Key<'_>,
        is_removal: bool,
        arrears: &Arrears,
    ) -> usize {
        let (Some(capture), table) = self.shards[index.get()].capture_and_table() else { return 0 };
        if !capture.awaits(key) {
            // So keys that come and go during a long snapshot leave nothing behind.
            _ = is_removal && capture.written.remove(key.bytes);
            return 0;
        }
        if !is_removal {
            capture.written.insert(key.bytes.into());
        }
        let Some(entry) = table.find(key).map(|(_, entry)| entry.clone()) else { return 0 };
        let cost = Arrears::cost(&entry);
        arrears.bytes.fetch_add(cost, Relaxed);
        self.preserved.push((capture.index, entry));
        cost
    }
}

impl Capture {
    /// Whether the walk has yet to take what the key holds now.
    pub(super) fn awaits(&self, key: Key<'_>) -> bool {
        key.hash.is_ahead_of(self.cursor) && !self.written.contains(key.bytes)
    }

    /// Returns whether there is more.
    fn step(&mut self, table: &HashTable, out: &mut Vec<(DbIndex, Entry)>) -> bool {
        for _ in 0..STEP {
            let from = self.cursor;
            // If the table has shrunk, the cursor's group also has keys from before it.
            let is_whole = from < table.groups() as u64;
            table.scan(from, |entry| entry.span().prefetch());
            self.cursor = table.scan(from, |entry| {
                let is_due = is_whole || KeyHash::of(entry.key()).is_ahead_of(from);
                if is_due && (self.written.is_empty() || !self.written.contains(entry.key())) {
                    out.push((self.index, entry.clone()));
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
pub struct Snapshot<'a> {
    store: &'a Store,
    _turn: MutexGuard<'a, ()>,
    /// The stripe that it walks, and the last one whose preserved entries it took.
    stripe: usize,
    visited: usize,
    taken: Vec<(DbIndex, Entry)>,
    /// The count of changes to the store, at its instant.
    pub changes: u64,
    /// Whether a field of some hash has a deadline.
    pub has_field_deadlines: bool,
    /// The source of each library.
    pub libraries: Vec<Arc<[u8]>>,
}

impl Store {
    /// Blocks until any other snapshot, and any script, has ended. Nothing changes during `meanwhile`.
    pub fn snapshot<R>(&self, meanwhile: impl FnOnce() -> R) -> (Snapshot<'_>, R) {
        let turn = self.snapshotting.lock();
        let _exclusive = block_on(self.gate.close());
        let (mut guards, mut changes) = (Guards::lock(&self.stripes, &StripeSet::ALL), 0);
        let mut has_field_deadlines = false;
        for stripe in guards.iter() {
            changes += stripe.counters.changes;
            for (index, shard) in DbIndex::all().zip(&mut stripe.shards).filter(|it| it.1.len() > 0)
            {
                has_field_deadlines |= shard.usage().volatile_hashes > 0;
                shard.capture =
                    Some(Box::new(Capture { index, cursor: 0, written: HashSet::default() }));
            }
        }
        self.arrears.brake_step.store(brake::STEP.max(self.memory.get() / BRAKE_STEPS), Relaxed);
        let libraries = self.libraries().iter().map(|library| library.code.clone()).collect();
        let taken = Vec::new();
        (
            Snapshot {
                store: self,
                _turn: turn,
                stripe: 0,
                visited: 0,
                taken,
                changes,
                has_field_deadlines,
                libraries,
            },
            meanwhile(),
        )
    }

    /// Whether a new snapshot would have to wait for another.
    pub fn is_snapshotting(&self) -> bool {
        self.snapshotting.is_locked()
    }
}

impl Snapshot<'_> {
    /// Walks on, and takes all that one more stripe has preserved. So the more there is of that, the
    /// more of the snapshot's time goes to it.
    fn step(&mut self) {
        let Store { stripes, arrears, .. } = self.store;
        self.walk();
        if arrears.bytes.load(Relaxed) > 0 && self.stripe < STRIPES {
            self.visited = Some(self.visited + 1)
                .filter(|next| (self.stripe..STRIPES).contains(next))
                .unwrap_or(self.stripe);
            let preserved = arrears.take(&mut stripes[self.visited].lock());
            self.taken.extend(preserved);
        }
    }

    fn walk(&mut self) {
        // Declared first, so that it is freed after the stripe is unlocked.
        let mut _garbage = (None, Vec::new());
        let stripe = &mut *self.store.stripes[self.stripe].lock();
        let mut shards = stripe.orphans.iter_mut().chain(&mut stripe.shards);
        match shards.find_map(|shard| Some(shard.capture_and_table()).filter(|it| it.0.is_some())) {
            Some((capture, table)) => {
                _garbage.0 = capture.take_if(|capture| !capture.step(table, &mut self.taken));
            }
            None => {
                _garbage.1 = mem::take(&mut stripe.orphans);
                self.taken.extend(self.store.arrears.take(stripe));
                self.stripe += 1;
            }
        }
    }
}

impl Iterator for Snapshot<'_> {
    type Item = (DbIndex, Entry);

    fn next(&mut self) -> Option<Self::Item> {
        while self.taken.is_empty() && self.stripe < STRIPES {
            self.step();
        }
        self.taken.pop()
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        for lock in &self.store.stripes[self.stripe..] {
            let mut stripe = lock.lock();
            let captures: Vec<_> =
                stripe.shards.iter_mut().filter_map(|shard| shard.capture.take()).collect();
            let garbage =
                (captures, self.store.arrears.take(&mut stripe), mem::take(&mut stripe.orphans));
            drop(stripe);
            drop(garbage);
        }
    }
}
