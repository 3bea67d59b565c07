//! Reading a hash as it is at one moment.

use std::iter;

use super::{Hash, Pair};
use crate::{Collection, Timestamp};

/// The fields of a hash that have not expired.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    hash: &'a Hash,
    /// A field whose deadline is before this has expired.
    cutoff: Timestamp,
}

impl<'a> Fields<'a> {
    #[inline]
    pub(crate) fn new(hash: &'a Hash, cutoff: Timestamp) -> Self {
        Self { hash, cutoff }
    }

    /// How many there are.
    pub fn len(self) -> usize {
        self.hash.len() - self.hash.schedule().map_or(0, |it| it.count_before(self.cutoff))
    }

    /// The value of a field.
    #[inline]
    pub fn get(self, field: &[u8]) -> Option<&'a [u8]> {
        self.hash.get(field).filter(|_| !self.has_expired(field))
    }

    /// If the field exists, its deadline or the lack of one.
    pub fn deadline(self, field: &[u8]) -> Option<Option<Timestamp>> {
        match self.hash.deadline(field) {
            Some(deadline) => (deadline >= self.cutoff).then_some(Some(deadline)),
            None => self.hash.get(field).map(|_| None),
        }
    }

    /// Each field with its value.
    pub fn iter(self) -> impl Iterator<Item = Pair<'a>> {
        self.hash.iter().filter(move |(field, _)| !self.has_expired(field))
    }

    /// A random field with its value, unless there are none.
    pub fn random(self) -> Option<Pair<'a>> {
        let draw = || self.hash.values().random();
        let Some(schedule) = self.hash.schedule().filter(|_| self.has_any_expired()) else {
            return draw();
        };
        // The ranks beyond the schedule's stand for the fields that have no deadline.
        let rank = fastrand::choice(schedule.count_before(self.cutoff)..self.hash.len())?;
        if rank >= schedule.len() {
            return iter::from_fn(draw).find(|(field, _)| schedule.get(field).is_none());
        }
        let field = schedule.fields(rank..rank + 1).next()?;
        Some((field, self.hash.get(field)?))
    }

    /// One step of a walk, with the guarantee of [`Db::scan`](crate::Db::scan). A compact hash is
    /// visited whole.
    pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut(Pair<'a>)) -> u64 {
        self.hash.values().scan(cursor, count, |pair| {
            if !self.has_expired(pair.0) {
                visit(pair);
            }
        })
    }

    /// Whether the hash still holds the field, though its time has passed.
    #[inline]
    pub(super) fn has_expired(self, field: &[u8]) -> bool {
        self.has_any_expired() && self.hash.deadline(field).is_some_and(|at| at < self.cutoff)
    }

    #[inline]
    fn has_any_expired(self) -> bool {
        self.hash.first_deadline().is_some_and(|first| first < self.cutoff)
    }
}
