//! Reading and writing hashes, whose fields may have deadlines.
//!
//! A field that has expired is hidden at once, but stays until a sweep removes it or a command writes
//! it. So no command has to remove more fields than it names.

use super::Db;
use super::write::{Cause, Change};
use crate::collections::Hash;
use crate::collections::hash::{Changes, Editor, Fields};
use crate::table::Position;
use crate::{Collection, Dataset, Entry, Events, Key, Timestamp, WrongType};

/// No deadline is before this.
const DAWN: Timestamp = Timestamp(i64::MIN);

impl Db<'_> {
    /// The fields of `key` whose deadlines are before this have expired.
    #[inline]
    fn field_cutoff(&self, key: Key<'_>) -> Timestamp {
        // Asking the shard spares most commands the clock.
        if !self.view_shard(key).has_field_deadlines() || self.ignores_deadlines() {
            DAWN
        } else {
            self.now()
        }
    }

    /// [Reads](Db::read) a hash.
    #[inline]
    pub fn read_hash(&mut self, key: Key<'_>) -> Result<Option<Fields<'_>>, WrongType> {
        let cutoff = self.field_cutoff(key);
        Ok(self.read_as(key)?.map(|hash| Fields::new(hash, cutoff)))
    }

    /// [Views](Db::view) a hash.
    pub fn view_hash(&self, key: Key<'_>) -> Result<Option<Fields<'_>>, WrongType> {
        let hash = self.view(key).map(Entry::collection).transpose()?;
        Ok(hash.map(|hash| Fields::new(hash, self.field_cutoff(key))))
    }

    /// Lets `change` work on a hash, which is empty if the key is missing. The key exists afterwards
    /// exactly if the hash holds a field.
    pub fn edit_hash<R>(
        &mut self,
        key: Key<'_>,
        change: impl FnOnce(&mut Editor<'_>) -> R,
    ) -> Result<R, WrongType> {
        let (limits, cutoff) = (&self.tuning.limits, self.field_cutoff(key));
        let edit = |hash: &mut Hash| {
            let mut changes = Changes::default();
            let outcome = change(&mut Editor { hash, limits, cutoff, changes: &mut changes });
            (outcome, changes, hash.len() == 0)
        };
        let Some(at) = self.find_and_touch(key) else {
            let mut hash = Hash::default();
            let (outcome, changes, _) = edit(&mut hash);
            if let Some(entry) = Entry::of_collection(key.bytes, hash, None) {
                self.create(key, entry);
                self.report(key, &changes);
            } else if changes.backdated > 0 {
                // To subscribers, the key has come and gone.
                self.notify(Events::NEW, "new", key.bytes);
                self.report(key, &changes);
                self.notify(Events::GENERIC, "del", key.bytes);
            }
            return Ok(outcome);
        };
        let mut edited = Err(WrongType);
        let change = |entry: &mut Entry| {
            edited = entry.collection_mut().map(edit);
            edited.as_ref().is_ok_and(|(_, changes, _)| changes.any)
        };
        self.apply(key, Change::Edit(at, change));
        let (outcome, changes, is_empty) = edited?;
        self.report(key, &changes);
        if is_empty {
            self.remove_emptied(key, at);
        }
        Ok(outcome)
    }

    /// Removes some of a hash's fields that have expired by `now`, of which there is one at least.
    pub(super) fn sweep_fields(
        &mut self,
        key: Key<'_>,
        at: Position,
        now: Timestamp,
        budget: &mut usize,
    ) {
        let (mut names, mut is_empty) = (Vec::new(), false);
        let take = |entry: &mut Entry| {
            let hash: &mut Hash = entry.collection_mut().expect("a field of it is due");
            names = hash.take_expired(now, budget);
            is_empty = hash.len() == 0;
            true
        };
        self.apply(key, Change::Edit(at, take));
        self.count_expired_fields(key, names.len() as u64);
        if self.is_journaled() {
            let words = [b"HDEL", key.bytes].into_iter().chain(names.iter().map(|name| &**name));
            self.record_aside(&Vec::from_iter(words));
        }
        self.notify(Events::EXPIRED, "hexpired", key.bytes);
        if is_empty {
            self.remove_emptied(key, at);
        }
    }

    /// A primary does not load fields that have expired. If it has replicas to tell, it leaves
    /// them to a sweep.
    pub(super) fn discard_expired_fields(&self, dataset: &mut Dataset) {
        if !self.tuning.frozen && !self.is_journaled() {
            let shards = dataset.stripes.iter_mut().flatten();
            shards
                .filter(|it| it.has_field_deadlines())
                .for_each(|it| it.discard_expired(self.now()));
        }
    }

    #[inline]
    fn report(&mut self, key: Key<'_>, changes: &Changes) {
        if changes.overwritten + changes.backdated > 0 {
            self.count_expired_fields(key, changes.overwritten + changes.backdated);
        }
        if changes.overwritten > 0 {
            self.notify(Events::HASH, "hexpired", key.bytes);
        }
        changes.events.iter().for_each(|event| self.notify(Events::HASH, event, key.bytes));
    }

    fn count_expired_fields(&mut self, key: Key<'_>, count: u64) {
        self.guards.get(key.hash.stripe()).counters.expired_fields += count;
    }

    fn remove_emptied(&mut self, key: Key<'_>, at: Position) {
        self.apply(key, <Change>::Remove(at, Cause::Command));
        self.notify(Events::GENERIC, "del", key.bytes);
    }
}
