//! The write path: every change to a key comes through here, with its stripe locked.

use std::mem;

use super::{Db, DbIndex};
use crate::stripe::STRIPES;
use crate::table::Position;
use crate::{Dataset, Entry, Events, Key, reclaim};

/// A change to one key.
pub(super) enum Change<F = fn(&mut Entry) -> bool> {
    Insert(Entry),
    /// The function returns whether it has changed the entry.
    Edit(Position, F),
    Remove(Position, Cause),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Command,
    /// A command has given it a deadline that has already passed.
    Backdating,
    Expiry,
    Eviction,
    /// Its slot has gone to another node of the cluster.
    Purge,
}

impl Db<'_> {
    #[inline(always)]
    pub(super) fn apply(&mut self, key: Key<'_>, change: Change<impl FnOnce(&mut Entry) -> bool>) {
        let (store, number) = (self.store, key.hash.stripe());
        let stripe = self.guards.get(number);
        if stripe.shards[self.index.get()].capture.is_some() {
            let is_removal = matches!(change, Change::Remove(..));
            self.preserved += stripe.preserve(self.index, key, is_removal, &store.arrears);
        }
        let shard = &mut stripe.shards[self.index.get()];
        let (earliest, bytes) = (shard.earliest_deadline(), shard.bytes());
        let (changed, cause, event) = match change {
            Change::Insert(entry) => {
                shard.insert(key.hash, entry, store.indexes_slots);
                (true, Cause::Command, Some((Events::NEW, "new")))
            }
            Change::Edit(at, edit) => (shard.modify(key.hash, at, edit), Cause::Command, None),
            Change::Remove(at, cause) => {
                shard.remove(key.hash, at);
                let event = match cause {
                    Cause::Command | Cause::Purge => None,
                    Cause::Backdating | Cause::Expiry => {
                        stripe.counters.expired += 1;
                        Some((Events::EXPIRED, "expired"))
                    }
                    Cause::Eviction => {
                        stripe.counters.evicted += 1;
                        Some((Events::EVICTED, "evicted"))
                    }
                };
                (true, cause, event)
            }
        };
        let growth = shard.bytes().cast_signed() - bytes.cast_signed();
        self.growth += growth;
        store.memory.add_lazily(&mut stripe.unreported, growth, self.tuning.max_memory);
        if shard.earliest_deadline() < earliest {
            store.alarms.advance(number, shard.earliest_deadline());
        }
        // To everybody else, a key that has expired was gone already.
        if changed && cause != Cause::Expiry {
            stripe.counters.changes += 1;
            self.changes += 1;
            if let Some(parties) = stripe.interest.as_mut().and_then(|it| it.get(key.bytes))
                && parties.changed(self.index)
            {
                self.mark_ready(key);
            }
        }
        if changed {
            self.invalidate(key, matches!(cause, Cause::Command | Cause::Backdating));
        }
        if matches!(cause, Cause::Expiry | Cause::Eviction | Cause::Purge) {
            self.forsake_waiters(key);
        }
        match cause {
            Cause::Backdating => self.record(&[b"DEL", key.bytes]),
            Cause::Expiry | Cause::Eviction | Cause::Purge if self.is_journaled() => {
                self.record_aside(&[b"DEL", key.bytes])
            }
            _ => {}
        }
        if let Some((kind, event)) = event {
            self.notify(kind, event, key.bytes);
        }
    }

    /// Empties databases, by only unlinking their tables. Every stripe is locked.
    pub fn flush(&mut self, indexes: &[DbIndex]) {
        self.tell_parties(indexes);
        self.invalidate_all();
        let (mut garbage, mut bytes) = (Vec::new(), 0);
        for stripe in self.guards.iter() {
            for index in indexes {
                let shard = &mut stripe.shards[index.get()];
                stripe.counters.changes += shard.len() as u64;
                bytes += shard.bytes();
                if shard.capture.is_some() {
                    stripe.orphans.push(mem::take(shard));
                } else if shard.bytes() > 0 {
                    garbage.push(mem::take(shard));
                }
            }
        }

        self.store.memory.add(-bytes.cast_signed());
        reclaim::dispose(garbage, bytes);
        self.changes += 1;
    }

    /// Replaces every database, which leaves a gap in the ledger. Every stripe is locked.
    pub fn adopt(&mut self, mut dataset: Dataset) {
        self.store.journal.ledger.close();
        self.discard_expired_fields(&mut dataset);
        let all = Vec::from_iter(DbIndex::all());
        self.flush(&all);
        for (number, (stripe, shards)) in self.guards.iter().zip(&mut dataset.stripes).enumerate() {
            mem::swap(&mut stripe.shards, shards);
            for shard in &stripe.shards {
                stripe.counters.changes += shard.len() as u64;
                self.store.memory.add(shard.bytes().cast_signed());
                self.store.alarms.advance(number, shard.earliest_deadline());
            }
        }
        self.tell_parties(&all);
    }

    /// Exchanges the keys of two databases. Every stripe is locked.
    pub fn swap(&mut self, a: DbIndex, b: DbIndex) {
        if a != b {
            self.tell_parties(&[a, b]);
            self.invalidate_all();
            self.guards.iter().for_each(|stripe| stripe.shards.swap(a.get(), b.get()));
            self.tell_parties(&[a, b]);
        }
        self.count_keyless_change();
    }

    /// Tells those with an interest in a key of these databases that it changes.
    fn tell_parties(&mut self, indexes: &[DbIndex]) {
        let mut ready = Vec::new();
        for stripe in (0..STRIPES).map(|number| self.guards.view(number)) {
            for (key, parties) in stripe.interest.iter().flat_map(|interest| interest.iter()) {
                for &index in indexes {
                    let Some((_, entry)) = stripe.shards[index.get()].find(Key::new(key)) else {
                        continue;
                    };
                    // One that has expired was gone already, but those who need it have yet to hear.
                    let is_awaited = if self.has_expired(entry) {
                        parties.dependants > 0
                    } else {
                        parties.changed(index)
                    };
                    if is_awaited {
                        ready.push((index, key.into()));
                    }
                }
            }
        }
        self.news().ready.extend(ready);
    }
}
