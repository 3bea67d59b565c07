//! Sorted sets: members in order of their scores, and then of their bytes.
//!
//! A member's *rank* is its place in that order, from 0. No score is ever NaN.

mod children;
mod indexed;
mod item;
mod packed;
#[cfg(test)]
mod tests;
mod tree;

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;
use std::{iter, mem};

use self::indexed::Indexed;
use self::packed::Packed;
use super::Limits;
use crate::store::{Collection, reclaim};

#[derive(Clone)]
pub(crate) struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Indexed(Arc<Indexed>),
}

/// A member with its score.
pub(crate) type Scored<'a> = (&'a [u8], f64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Ascending,
    Descending,
}

impl Order {
    /// Turns ranks among `len` that are counted in this order into the usual ones.
    pub(crate) fn ranks(self, counted: Range<usize>, len: usize) -> Range<usize> {
        match self {
            Self::Ascending => counted,
            Self::Descending => len - counted.end..len - counted.start,
        }
    }
}

impl SortedSet {
    /// The order of members. The two zeros are the same score.
    pub(crate) fn compare(a: Scored<'_>, b: Scored<'_>) -> Ordering {
        a.1.partial_cmp(&b.1).unwrap_or(Ordering::Equal).then_with(|| a.0.cmp(b.0))
    }

    /// A set of `members`, which are distinct and in order.
    pub(crate) fn of_sorted(members: &[Scored<'_>], limits: &Limits) -> Self {
        let limit = limits.sorted_set;
        if members.len() <= limit.entries && members.iter().all(|it| it.0.len() <= limit.value) {
            Self(Form::Packed(Packed::of_sorted(members.iter().copied())))
        } else {
            Self(Form::Indexed(Arc::new(Indexed::of_sorted(members.iter().copied()))))
        }
    }

    pub(crate) fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => packed.score(member),
            Form::Indexed(indexed) => indexed.score(member),
        }
    }

    /// A member's rank and its score.
    pub(crate) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.partition_point(before((member, score))), score))
    }

    /// The rank of the first member that fails `test`, which holds up to some rank and not beyond.
    pub(crate) fn partition_point(&self, test: impl Fn(Scored<'_>) -> bool) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.iter().take_while(|&it| test(it)).count(),
            Form::Indexed(indexed) => indexed.partition_point(test),
        }
    }

    /// Adds a member or changes its score, which must not be NaN. Returns whether it is new.
    pub(crate) fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> bool {
        debug_assert!(!score.is_nan());
        let packed = match &mut self.0 {
            Form::Packed(packed) => packed,
            Form::Indexed(indexed) => return Arc::make_mut(indexed).insert(member, score),
        };
        let is_new = !packed.remove(member);
        if packed.len() < limits.sorted_set.entries && member.len() <= limits.sorted_set.value {
            packed.add(member, score);
        } else {
            let mut indexed = Indexed::of_sorted(packed.iter());
            indexed.insert(member, score);
            self.0 = Form::Indexed(Arc::new(indexed));
        }
        is_new
    }

    /// Returns whether the member was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed.remove(member),
            Form::Indexed(indexed) => Arc::make_mut(indexed).remove(member),
        }
    }

    /// Removes the members with these ranks, all of which exist.
    pub(crate) fn remove_range(&mut self, ranks: Range<usize>) {
        if ranks.len() == self.len() {
            let bytes = self.heap_size();
            return reclaim::dispose(mem::take(self), bytes);
        }
        match &mut self.0 {
            _ if ranks.is_empty() => {}
            Form::Packed(packed) => packed.remove_range(ranks),
            Form::Indexed(indexed) => Arc::make_mut(indexed).remove_range(ranks),
        }
    }

    /// Every member, from the lowest.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.range(0..self.len(), Order::Ascending)
    }

    /// The members with these ranks, all of which exist.
    pub(crate) fn range(
        &self,
        ranks: Range<usize>,
        order: Order,
    ) -> impl Iterator<Item = Scored<'_>> {
        let (packed, indexed) = match &self.0 {
            Form::Packed(packed) => (Some(packed.iter().skip(ranks.start).take(ranks.len())), None),
            Form::Indexed(indexed) => (None, Some(indexed.range(ranks))),
        };
        let mut members = packed.into_iter().flatten().chain(indexed.into_iter().flatten());
        iter::from_fn(move || match order {
            Order::Ascending => members.next(),
            Order::Descending => members.next_back(),
        })
    }

    pub(crate) fn random(&self) -> Option<Scored<'_>> {
        let rank = fastrand::choice(0..self.len())?;
        self.range(rank..rank + 1, Order::Ascending).next()
    }

    pub(crate) fn is_compact(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    /// As [`Dict::scan`](super::Dict::scan). A compact set is visited whole.
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        visit: impl FnMut(Scored<'a>),
    ) -> u64 {
        match &self.0 {
            Form::Packed(packed) => {
                packed.iter().for_each(visit);
                0
            }
            Form::Indexed(indexed) => indexed.scan(cursor, count, visit),
        }
    }
}

/// Tells which members come before this one.
fn before(member: Scored<'_>) -> impl Fn(Scored<'_>) -> bool {
    move |other| SortedSet::compare(other, member).is_lt()
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

impl Collection for SortedSet {
    fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Indexed(indexed) => indexed.len(),
        }
    }

    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.heap_size(),
            Form::Indexed(indexed) => super::arc_footprint::<Indexed>() + indexed.heap_size(),
        }
    }

    fn encoding(&self) -> &'static str {
        if self.is_compact() { "listpack" } else { "skiplist" }
    }
}
