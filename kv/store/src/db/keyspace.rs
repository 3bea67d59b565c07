//! Keys of any type, and walks over all of them.

use std::time::Instant;

use super::write::{Cause, Change};
use super::{Db, DbIndex, Expiry};
use crate::stripe::STRIPES;
use crate::{Entry, Events, History, Key, Shard, Timestamp};

impl Db<'_> {
    /// Changes the deadline of a key, if it exists.
    pub fn set_expiry(&mut self, key: Key<'_>, expiry: Expiry) {
        let (deadline, event) = match expiry {
            Expiry::Keep => return,
            Expiry::At(deadline) if self.is_past(deadline) => return self.backdate(key),
            // An import may set any time, and in a file -1 would read as no deadline.
            Expiry::At(deadline) => (Some(deadline.max(Timestamp(0))), "expire"),
            Expiry::Never => (None, "persist"),
        };
        let Some(at) = self.find(key) else { return };
        if deadline.is_some() || self.shard(key.hash.stripe()).get(at).deadline().is_some() {
            let edit = |entry: &mut Entry| {
                entry.set_deadline(deadline);
                true
            };
            self.apply(key, Change::Edit(at, edit));
            self.notify(Events::GENERIC, event, key.bytes);
            match deadline {
                Some(at) => self.record(&[
                    b"PEXPIREAT",
                    key.bytes,
                    itoa::Buffer::new().format(at.0).as_bytes(),
                ]),
                None => self.record(&[b"PERSIST", key.bytes]),
            }
        }
    }

    /// Removes a key and publishes that. Returns whether it existed.
    pub fn delete(&mut self, key: Key<'_>) -> bool {
        let existed = self.remove(key);
        if existed {
            self.notify(Events::GENERIC, "del", key.bytes);
        }
        existed
    }

    /// Returns whether the key existed.
    pub fn remove(&mut self, key: Key<'_>) -> bool {
        self.find(key).map(|at| self.apply(key, <Change>::Remove(at, Cause::Command))).is_some()
    }

    /// Gives `to`, in database `index`, the value and deadline of `from` if that exists.
    pub fn copy(&mut self, from: Key<'_>, index: DbIndex, to: Key<'_>) {
        if let Some(copy) = self.get(from).map(|entry| entry.copy_as(to.bytes)) {
            self.within(index, |db| {
                db.remove(to);
                db.apply(to, <Change>::Insert(copy));
            });
        }
    }

    /// Makes `entry` the key's, whatever it held. A deadline that has passed only removes the key.
    pub fn restore(&mut self, key: Key<'_>, mut entry: Entry, history: Option<History>) {
        if entry.deadline().is_some_and(|deadline| self.is_past(deadline)) {
            self.delete(key);
            self.record(&[b"DEL", key.bytes]);
            return;
        }
        self.remove(key);
        entry.set_stamp(self.store.clock(self.tuning).imported(history));
        self.apply(key, <Change>::Insert(entry));
        self.notify(Events::GENERIC, "restore", key.bytes);
    }

    pub(super) fn create(&mut self, key: Key<'_>, mut entry: Entry) {
        entry.set_stamp(self.store.clock(self.tuning).first());
        self.apply(key, <Change>::Insert(entry));
    }

    pub(super) fn put(&mut self, key: Key<'_>, new: Entry) {
        let Some(at) = self.find_and_touch(key) else { return self.create(key, new) };
        let replace = |entry: &mut Entry| {
            entry.replace(new);
            true
        };
        self.apply(key, Change::Edit(at, replace));
    }

    pub(super) fn backdate(&mut self, key: Key<'_>) {
        if let Some(at) = self.find(key) {
            self.apply(key, <Change>::Remove(at, Cause::Backdating));
        }
    }

    /// [Reads](Db::read) a key, and keeps it from eviction for a while if there is room for a lease.
    /// Returns whether it exists.
    pub fn lease(&mut self, key: Key<'_>, until: Instant) -> bool {
        let Some(size) = self.read(key).map(Entry::size) else { return false };
        self.store.leases.take(key, size, (self.lessee, until), self.tuning.max_memory);
        true
    }

    /// The key may have changed since it was chosen, or have got a lease.
    pub(crate) fn evict(&mut self, key: Key<'_>, only_volatile: bool, spares_leased: bool) {
        if let Some(at) = self.find(key)
            && (!only_volatile || self.shard(key.hash.stripe()).get(at).deadline().is_some())
            && !(spares_leased && self.store.leases.cover(self.view_shard(key).get(at)))
        {
            self.apply(key, <Change>::Remove(at, Cause::Eviction));
        }
    }

    /// Removes expired keys and fields from a locked stripe, in at most `budget` steps, and returns
    /// a time before which nothing else in it expires.
    pub(crate) fn sweep(&mut self, stripe: usize, now: Timestamp, budget: &mut usize) -> Timestamp {
        let (mut earliest, mut key) = (Timestamp::NEVER, Vec::new());
        for index in DbIndex::all() {
            self.index = index;
            if self.shard(stripe).earliest_deadline() < now {
                let mut cursor = 0;
                while let Some(at) = self.shard(stripe).next_expired(&mut cursor, budget, now) {
                    let entry = self.shard(stripe).get(at);
                    entry.key().clone_into(&mut key);
                    if entry.deadline().is_some_and(|deadline| deadline < now) {
                        self.apply(Key::new(&key), <Change>::Remove(at, Cause::Expiry));
                    } else {
                        self.sweep_fields(Key::new(&key), at, now, budget);
                    }
                }
            }
            earliest = earliest.min(self.shard(stripe).earliest_deadline());
        }
        earliest
    }
}

/// These need every stripe locked.
impl Db<'_> {
    pub(super) fn shards(&self) -> impl Iterator<Item = &Shard> + Clone {
        (0..STRIPES).map(|number| &self.guards.view(number).shards[self.index.get()])
    }

    /// The number of keys, with those that have expired but not yet gone.
    pub fn len(&self) -> usize {
        self.shards().map(Shard::len).sum()
    }

    /// Visits at least `count` keys from `cursor` on, if there are that many, and returns the next
    /// cursor. A walk from 0 to 0 visits every key that exists throughout it.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a Entry)) -> u64 {
        let (first, mut inner) = (cursor as usize % STRIPES, cursor / STRIPES as u64);
        let mut left = count;
        for (number, shard) in self.shards().enumerate().skip(first) {
            while shard.len() > 0 {
                if left == 0 {
                    return inner * STRIPES as u64 + number as u64;
                }
                // An empty group counts as a key, which bounds the work.
                let mut found = 0;
                inner = shard.table().scan(inner, |entry| {
                    found += 1;
                    if !self.has_expired(entry) {
                        visit(entry);
                    }
                });
                left = left.saturating_sub(found.max(1));
                if inner == 0 {
                    break;
                }
            }
            inner = 0;
        }
        0
    }

    /// Any live key, each about as likely as the others.
    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        /// Beyond this many expired keys, it gives one of them rather than stall the server.
        const TRIES: usize = 1000;
        let mut key = Vec::new();
        for _ in 0..TRIES {
            let mut rank = fastrand::usize(..=self.len().checked_sub(1)?);
            let shard = self
                .shards()
                .find(|it| rank.checked_sub(it.len()).map(|rest| rank = rest).is_none())?;
            shard.table().random()?.key().clone_into(&mut key);
            let key = Key::new(&key);
            if !self.hides(key) && self.find(key).is_some() {
                break;
            }
        }
        Some(key)
    }
}
