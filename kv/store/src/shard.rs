//! One stripe's share of one database: a table, with the books that are kept on it.

use std::ops::AddAssign;

use super::collections::Hash;
use super::deadlines::Deadlines;
use super::recency::Stamp;
use super::slots::{Mark, SlotIndex};
use super::snapshot::Capture;
use super::table::{HashTable, Position};
use super::{Collection, Entry, Key, KeyHash, Timestamp};

#[derive(Default)]
#[repr(C)] // The table first, in the same cache line as the stripe's lock.
pub(super) struct Shard {
    table: HashTable,
    deadlines: Deadlines,
    /// Totals over the entries. Its bytes include those of `slots`.
    usage: Usage,
    pub(super) capture: Option<Box<Capture>>,
    /// Only in a cluster, and while there are keys. It fills what would be padding.
    slots: Option<Box<SlotIndex>>,
}

/// Totals over some keys.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// The number of keys.
    pub keys: usize,
    /// The keys that have a deadline.
    pub volatile: usize,
    /// The hashes that have a field with a deadline.
    pub volatile_hashes: usize,
    /// The memory that they take.
    pub bytes: usize,
    deadline_sum: i128,
}

impl Usage {
    #[inline(always)]
    fn of(entry: &Entry) -> Self {
        let deadline = entry.deadline();
        let deadline_sum = deadline.map_or(0, |at| at.0.into());
        Self {
            keys: 1,
            volatile: deadline.is_some().into(),
            volatile_hashes: entry.first_field_deadline().is_some().into(),
            bytes: entry.size(),
            deadline_sum,
        }
    }

    fn subtract(&mut self, other: Self) {
        self.keys -= other.keys;
        self.volatile -= other.volatile;
        self.volatile_hashes -= other.volatile_hashes;
        self.bytes -= other.bytes;
        self.deadline_sum -= other.deadline_sum;
    }

    /// The mean of the deadlines, if any key has one.
    pub fn mean_deadline(&self) -> Option<Timestamp> {
        self.deadline_sum.checked_div(self.volatile as i128).map(|mean| Timestamp(mean as i64))
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.volatile += other.volatile;
        self.volatile_hashes += other.volatile_hashes;
        self.bytes += other.bytes;
        self.deadline_sum += other.deadline_sum;
    }
}

impl Shard {
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn usage(&self) -> Usage {
        Usage { bytes: self.bytes(), ..self.usage }
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.usage.bytes + self.table.size()
    }

    #[inline]
    pub(super) fn table(&self) -> &HashTable {
        &self.table
    }

    pub(super) fn slots(&self) -> Option<&SlotIndex> {
        self.slots.as_deref()
    }

    pub(super) fn capture_and_table(&mut self) -> (&mut Option<Box<Capture>>, &HashTable) {
        (&mut self.capture, &self.table)
    }

    /// A few keys, or if `volatile` a few with deadlines. There is one at least, if any exists that
    /// is not `spared`.
    pub(super) fn sample(
        &self,
        volatile: bool,
        spared: impl Fn(&Entry) -> bool + Copy,
    ) -> impl Iterator<Item = &Entry> {
        let members = move |group| {
            let entries = self.table.group(group).map(|(_, entry)| entry);
            entries.filter(move |entry| (!volatile || entry.deadline().is_some()) && !spared(entry))
        };
        let eligible = if volatile { self.usage.volatile } else { self.len() };
        let groups = if eligible == 0 { 0 } else { self.table.groups() };
        let first = if groups == 0 { 0 } else { fastrand::usize(..groups) };
        let mut groups = (first..groups).chain(0..first);
        let found = groups.find(|&group| {
            (!volatile || self.deadlines.may_have(group)) && members(group).next().is_some()
        });
        found.into_iter().flat_map(members)
    }

    #[inline(always)]
    pub(super) fn restamp(&mut self, at: Position, change: impl FnOnce(Stamp) -> Stamp) -> &Entry {
        let entry = self.table.get_mut(at);
        let stamp = change(entry.stamp());
        // Other cores keep their copy of a line that is not written.
        if stamp != entry.stamp() {
            entry.set_stamp(stamp);
        }
        entry
    }

    pub(super) fn restamp_all(&mut self, change: impl Fn(Stamp) -> Stamp) {
        self.table.for_each_mut(|entry| entry.set_stamp(change(entry.stamp())));
    }

    #[inline]
    pub(super) fn has_field_deadlines(&self) -> bool {
        self.usage.volatile_hashes > 0
    }

    /// No key or field expires before this.
    pub(super) fn earliest_deadline(&self) -> Timestamp {
        self.deadlines.earliest()
    }

    #[inline(always)]
    pub(super) fn find(&self, key: Key<'_>) -> Option<(Position, &Entry)> {
        self.table.find(key)
    }

    #[inline]
    pub(super) fn get(&self, at: Position) -> &Entry {
        self.table.get(at)
    }

    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry, indexes_slots: bool) {
        if indexes_slots {
            self.edit_slots(|slots| slots.insert(Mark::of(Key { bytes: entry.key(), hash })));
        }
        let due = entry.due();
        self.usage += Usage::of(&entry);
        self.table.insert(hash, entry);
        self.deadlines.resize(self.table.groups());
        self.index(hash, due);
    }

    #[inline(always)]
    pub(super) fn modify<R>(
        &mut self,
        hash: KeyHash,
        at: Position,
        change: impl FnOnce(&mut Entry) -> R,
    ) -> R {
        let entry = self.table.get_mut(at);
        let before = Usage::of(entry);
        let outcome = change(entry);
        let after = Usage::of(entry);
        // Other cores keep their copy of a line that is not written.
        if after != before {
            self.usage.subtract(before);
            self.usage += after;
        }
        let due = entry.due();
        self.index(hash, due);
        outcome
    }

    pub(super) fn remove(&mut self, hash: KeyHash, at: Position) {
        let entry = self.table.remove(at);
        self.usage.subtract(Usage::of(&entry));
        self.deadlines.resize(self.table.groups());
        if self.slots.is_some() {
            self.edit_slots(|slots| slots.remove(Mark::of(Key { bytes: entry.key(), hash })));
            if let Some(empty) = self.slots.take_if(|_| self.table.len() == 0) {
                self.usage.bytes -= empty.size();
            }
        }
    }

    /// Out of line, so that it takes no room in the write path of a server that is in no cluster.
    #[inline(never)]
    fn edit_slots(&mut self, change: impl FnOnce(&mut SlotIndex)) {
        self.usage.bytes -= self.slots().map_or(0, SlotIndex::size);
        let slots = self.slots.get_or_insert_default();
        change(slots);
        self.usage.bytes += slots.size();
    }

    fn index(&mut self, hash: KeyHash, deadline: Option<Timestamp>) {
        if let Some(deadline) = deadline {
            self.deadlines.add(hash, deadline, self.table.groups());
        }
    }

    /// Removes the fields that have expired by `now`, and any key that is left with none or has
    /// expired itself. Nobody is told, so it is for a shard that the store has yet to take.
    pub(super) fn discard_expired(&mut self, now: Timestamp) {
        /// Bounds the names of removed fields that are held at once.
        const BATCH: usize = 1024;
        let mut cursor = 0;
        while let Some(at) = self.next_expired(&mut cursor, &mut { usize::MAX }, now) {
            let key = KeyHash::of(self.get(at).key());
            let is_gone = self.get(at).deadline().is_some_and(|deadline| deadline < now)
                || self.modify(key, at, |entry| {
                    let hash: &mut Hash = entry.collection_mut().expect("a field of it is due");
                    hash.take_expired(now, &mut { BATCH });
                    hash.len() == 0
                });
            if is_gone {
                self.remove(key, at);
            }
        }
    }

    /// A key that has expired by `now`, or has a field that has, searching at most `budget` groups
    /// from `cursor` on. The caller removes some of that before asking again.
    pub(super) fn next_expired(
        &mut self,
        cursor: &mut usize,
        budget: &mut usize,
        now: Timestamp,
    ) -> Option<Position> {
        while *budget > 0
            && let Some(group) = self.deadlines.next_due(*cursor, now)
        {
            *budget -= 1;
            *cursor = group;
            let mut earliest = Timestamp::NEVER;
            for (at, entry) in self.table.group(group) {
                match entry.due() {
                    Some(deadline) if deadline < now => return Some(at),
                    Some(deadline) => earliest = earliest.min(deadline),
                    None => {}
                }
            }
            self.deadlines.correct(group, earliest);
        }
        self.deadlines.settle();
        None
    }
}
