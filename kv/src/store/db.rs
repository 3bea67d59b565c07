//! A command's view of the store: one database, in the stripes that the command has locked.

use std::cell::OnceCell;
use std::mem;
use std::ops::Range;

use super::stripe::Guards;
use super::table::Position;
use super::{DATABASES, Entry, Key, KeyHash, Shard, Store, Timestamp, reclaim};

/// The number of a database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DbIndex(u8);

impl DbIndex {
    pub(crate) fn new(index: usize) -> Option<Self> {
        (index < DATABASES).then_some(Self(index as u8))
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..DATABASES as u8).map(Self)
    }

    pub(super) fn get(self) -> usize {
        self.0.into()
    }
}

/// What a write does to its key's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    Keep,
    Never,
    /// A time that is not in the future removes the key.
    At(Timestamp),
}

/// A change to one key. `Edit` holds what to do to the entry.
enum Change<F = fn(&mut Entry)> {
    Insert(KeyHash, Entry),
    Edit(KeyHash, Position, F),
    Remove(Position),
    Expire(Position),
}

/// One database, in locked stripes. Keys that have expired are never seen through it.
pub(crate) struct Db<'a> {
    store: &'a Store,
    guards: Guards<'a>,
    index: DbIndex,
    now: OnceCell<Timestamp>,
}

impl<'a> Db<'a> {
    pub(super) fn new(store: &'a Store, guards: Guards<'a>, index: DbIndex) -> Self {
        Self { store, guards, index, now: OnceCell::new() }
    }

    /// The time, which stands still during a command. Most commands never have to read the clock.
    pub(crate) fn now(&self) -> Timestamp {
        *self.now.get_or_init(Timestamp::now)
    }

    /// Looks a key up for a client to read, counting a hit or a miss.
    pub(crate) fn read(&mut self, key: Key<'_>) -> Option<&Entry> {
        let found = self.find(key);
        let stripe = self.guards.get(key.hash.stripe());
        stripe.counters.hits += u64::from(found.is_some());
        stripe.counters.misses += u64::from(found.is_none());
        Some(stripe.shards[self.index.get()].get(found?))
    }

    /// Looks a key up on the way to changing it.
    pub(crate) fn get(&mut self, key: Key<'_>) -> Option<&Entry> {
        let at = self.find(key)?;
        Some(self.shard(key.hash.stripe()).get(at))
    }

    /// The number of keys in the locked stripes, with those that have expired but not yet gone.
    pub(crate) fn len(&mut self) -> usize {
        self.guards.iter().map(|stripe| stripe.shards[self.index.get()].len()).sum()
    }

    pub(crate) fn set(&mut self, key: Key<'_>, value: &[u8], expiry: Expiry) {
        let deadline = match expiry {
            Expiry::At(deadline) if deadline <= self.now() => return self.expire(key),
            Expiry::At(deadline) => Some(deadline),
            Expiry::Keep | Expiry::Never => None,
        };
        let assign = |entry: &mut Entry| {
            entry.assign(value, if expiry == Expiry::Keep { entry.deadline() } else { deadline });
        };
        let change = match self.find(key) {
            Some(at) => Change::Edit(key.hash, at, assign),
            None => Change::Insert(key.hash, Entry::new(key.bytes, value, deadline)),
        };
        self.apply(key.hash.stripe(), change);
    }

    /// Writes `bytes` into a value at `offset`, creating the key and padding with zeros as needed.
    pub(crate) fn write_at(&mut self, key: Key<'_>, offset: usize, bytes: &[u8]) {
        let write = |entry: &mut Entry| entry.write_at(offset, bytes);
        let change = match self.find(key) {
            Some(at) => Change::Edit(key.hash, at, write),
            None => {
                let mut entry = Entry::new(key.bytes, &[], None);
                write(&mut entry);
                Change::Insert(key.hash, entry)
            }
        };
        self.apply(key.hash.stripe(), change);
    }

    /// Changes the deadline of a key, if it exists.
    pub(crate) fn set_expiry(&mut self, key: Key<'_>, expiry: Expiry) {
        let deadline = match expiry {
            Expiry::Keep => return,
            Expiry::At(deadline) if deadline <= self.now() => return self.expire(key),
            Expiry::At(deadline) => Some(deadline),
            Expiry::Never => None,
        };
        if let Some(at) = self.find(key) {
            let edit = |entry: &mut Entry| entry.set_deadline(deadline);
            self.apply(key.hash.stripe(), Change::Edit(key.hash, at, edit));
        }
    }

    /// Returns whether the key existed.
    pub(crate) fn remove(&mut self, key: Key<'_>) -> bool {
        let Some(at) = self.find(key) else { return false };
        self.apply(key.hash.stripe(), <Change>::Remove(at));
        true
    }

    /// Empties this database in the locked stripes.
    pub(crate) fn flush(&mut self) {
        self.discard(self.index.get()..self.index.get() + 1);
    }

    /// Empties every database in the locked stripes.
    pub(crate) fn flush_all(&mut self) {
        self.discard(0..DATABASES);
    }

    /// Removes expired keys from a locked stripe, in at most `budget` steps, and returns a time
    /// before which no other key of it expires.
    pub(super) fn sweep(&mut self, stripe: usize, now: Timestamp, budget: &mut usize) -> Timestamp {
        let mut earliest = Timestamp::NEVER;
        for index in DbIndex::all() {
            self.index = index;
            if self.shard(stripe).earliest_deadline() < now {
                let mut cursor = 0;
                while let Some(at) = self.shard(stripe).next_expired(&mut cursor, budget, now) {
                    self.apply(stripe, <Change>::Expire(at));
                }
            }
            earliest = earliest.min(self.shard(stripe).earliest_deadline());
        }
        earliest
    }

    fn shard(&mut self, stripe: usize) -> &mut Shard {
        &mut self.guards.get(stripe).shards[self.index.get()]
    }

    /// Finds a live key, and removes an expired one.
    #[inline]
    fn find(&mut self, key: Key<'_>) -> Option<Position> {
        let (at, entry) = self.shard(key.hash.stripe()).find(key)?;
        if entry.deadline().is_some_and(|deadline| deadline < self.now()) {
            self.apply(key.hash.stripe(), <Change>::Expire(at));
            return None;
        }
        Some(at)
    }

    fn expire(&mut self, key: Key<'_>) {
        if let Some(at) = self.find(key) {
            self.apply(key.hash.stripe(), <Change>::Expire(at));
        }
    }

    /// The write path: every change to a key comes through here, with its stripe locked.
    fn apply(&mut self, number: usize, change: Change<impl FnOnce(&mut Entry)>) {
        let stripe = self.guards.get(number);
        let shard = &mut stripe.shards[self.index.get()];
        let earliest = shard.earliest_deadline();
        match change {
            Change::Insert(hash, entry) => shard.insert(hash, entry, &self.store.hasher),
            Change::Edit(hash, at, edit) => shard.modify(hash, at, edit),
            Change::Remove(at) => shard.remove(at),
            Change::Expire(at) => {
                shard.remove(at);
                stripe.counters.expired += 1;
            }
        }
        stripe.counters.changes += 1;
        if shard.earliest_deadline() < earliest {
            self.store.alarms.advance(number, shard.earliest_deadline());
        }
    }

    /// The write path for whole databases, which only unlinks their tables.
    fn discard(&mut self, databases: Range<usize>) {
        let mut garbage = Vec::new();
        for stripe in self.guards.iter() {
            for shard in stripe.shards[databases.clone()].iter_mut().filter(|s| s.len() > 0) {
                stripe.counters.changes += shard.len() as u64;
                garbage.push(mem::take(shard));
            }
        }
        let bytes = garbage.iter().map(|shard| shard.usage().bytes).sum();
        reclaim::dispose(garbage, bytes);
    }
}
