//! How far a group has read.
//!
//! Entries are not numbered, so a group counts those that it passes. The count is lost when it passes
//! a gap that a deletion has left, and is found again at either end of the log.

use std::cmp::Ordering::{Equal, Greater, Less};

use super::{Id, Log, MAX_COUNT, Tally};

/// A group's place in its log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    /// The entries above this are new to the group.
    pub last_id: Id,
    /// How many of all the entries that were ever added are behind it, if that is known.
    pub read: Option<u64>,
}

impl Log {
    /// Moves a cursor on to `id`, which is the next entry.
    pub fn advance(&self, cursor: &mut Cursor, id: Id) {
        let is_unbroken = cursor.last_id >= self.first_id() && !self.has_gap_from(cursor.last_id);
        cursor.read = match cursor.read {
            Some(read) if is_unbroken => Some(MAX_COUNT.min(read + 1)),
            _ => self.rank(id),
        };
        cursor.last_id = id;
    }

    /// How many entries a group has yet to read, if that is known. A client can make it negative.
    pub fn lag(&self, cursor: Cursor) -> Option<i64> {
        let counted =
            cursor.read.filter(|_| self.tally.added > 0 && !self.has_gap_from(cursor.last_id));
        let read = counted.or_else(|| self.rank(cursor.last_id))?;
        Some(self.tally.added.cast_signed() - read.cast_signed())
    }

    /// How many entries were ever added up to `id`, if that can be told without counting.
    pub fn rank(&self, id: Id) -> Option<u64> {
        let Tally { last_id, added, max_deleted } = self.tally;
        if added == 0 || (self.len == 0 && id <= last_id) {
            return Some(added);
        }
        if id > last_id || (id != Id::MIN && id < max_deleted) {
            return None;
        }
        if id == last_id {
            return Some(added);
        }
        let first_id = self.first_id();
        let gone = added.checked_sub(self.len as u64).filter(|_| !self.has_gap_from(first_id))?;
        match id.cmp(&first_id) {
            Less => Some(gone),
            Equal => Some(gone + 1),
            Greater => None,
        }
    }

    fn has_gap_from(&self, id: Id) -> bool {
        self.len > 0 && self.tally.max_deleted != Id::MIN && self.tally.max_deleted >= id
    }
}
