//! Points in time, and an index that finds the keys whose time has come.

use std::time::SystemTime;

use super::KeyHash;

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub(super) const NEVER: Self = Self(i64::MAX);

    /// The time on the system's clock.
    pub fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64))
    }
}

/// For each group of a table, a time before which none of its keys expires, nor any field of theirs.
///
/// The bounds may be too early, since removing a key leaves them alone: a sweep then finds nothing
/// and corrects them. In return a write costs one comparison, and a key about one byte.
pub(super) struct Deadlines {
    /// Empty until a key has a deadline.
    groups: Vec<Timestamp>,
    /// No later than any of `groups`.
    earliest: Timestamp,
}

impl Default for Deadlines {
    fn default() -> Self {
        Self { groups: Vec::new(), earliest: Timestamp::NEVER }
    }
}

impl Deadlines {
    pub(super) fn earliest(&self) -> Timestamp {
        self.earliest
    }

    /// Notes a key's deadline, in a table of `groups` groups.
    pub(super) fn add(&mut self, hash: KeyHash, deadline: Timestamp, groups: usize) {
        if self.groups.is_empty() {
            self.groups = vec![Timestamp::NEVER; groups];
        }
        let bound = &mut self.groups[hash.modulo(groups)];
        *bound = deadline.min(*bound);
        self.earliest = deadline.min(self.earliest);
    }

    /// Follows the table, whose groups may just have doubled or halved.
    pub(super) fn resize(&mut self, groups: usize) {
        if self.groups.len() < groups {
            self.groups.extend_from_within(..);
        } else if self.groups.len() > groups {
            let (low, high) = self.groups.split_at(groups);
            self.groups = low.iter().zip(high).map(|(low, high)| *low.min(high)).collect();
        }
    }

    /// The first group, from `start` on, that may hold a key which has expired by `now`.
    pub(super) fn next_due(&self, start: usize, now: Timestamp) -> Option<usize> {
        Some(start + self.groups.get(start..)?.iter().position(|&bound| bound < now)?)
    }

    pub(super) fn may_have(&self, group: usize) -> bool {
        self.groups.get(group).is_some_and(|&bound| bound < Timestamp::NEVER)
    }

    /// Records the earliest deadline that a sweep left in `group`.
    pub(super) fn correct(&mut self, group: usize, earliest: Timestamp) {
        self.groups[group] = earliest;
    }

    /// Brings [`Deadlines::earliest`] up to date after a sweep.
    pub(super) fn settle(&mut self) {
        self.earliest = self.groups.iter().copied().min().unwrap_or(Timestamp::NEVER);
        if self.earliest == Timestamp::NEVER {
            self.groups = Vec::new();
        }
    }
}
