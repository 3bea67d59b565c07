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
use crate::{Collection, reclaim};

/// Distinct members, ordered by their scores and then by their bytes.
#[derive(Clone)]
pub struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Indexed(Arc<Indexed>),
}

/// A member with its score.
pub type Scored<'a> = (&'a [u8], f64);

/// The direction in which to go through a sorted set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// From the lowest score up.
    Ascending,
    /// From the highest score down.
    Descending,
}

impl Order {
    /// Turns ranks among `len` that are counted in this order into the usual ones.
    pub fn ranks(self, counted: Range<usize>, len: usize) -> Range<usize> {
        match self {
            Self::Ascending => counted,
            Self::Descending => len - counted.end..len - counted.start,
        }
    }
}

impl SortedSet {
    /// The order of members. The two zeros are the same score.
    pub fn compare(a: Scored<'_>, b: Scored<'_>) -> Ordering {
        a.1.partial_cmp(&b.1).unwrap_or(Ordering::Equal).then_with(|| a.0.cmp(b.0))
    }

    /// A set of `members`, which are distinct and in order.
    pub fn of_sorted(members: &[Scored<'_>], limits: &Limits) -> Self {
        let limit = limits.sorted_set;
        if members.len() <= limit.entries && members.iter().all(|it| it.0.len() <= limit.value) {
            Self(Form::Packed(Packed::of_sorted(members.iter().copied())))
        } else {
            Self(Form::Indexed(Arc::new(Indexed::of_sorted(members.iter().copied()))))
        }
    }

    /// The score of a member.
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => packed.score(member),
            Form::Indexed(indexed) => indexed.score(member),
        }
    }

    /// A member's rank and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.partition_point(before((member, score))), score))
    }

    /// The rank of the first member that fails `test`, which holds up to some rank and not beyond.
    pub fn partition_point(&self, test: impl Fn(Scored<'_>) -> bool) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.iter().take_while(|&it| test(it)).count(),
            Form::Indexed(indexed) => indexed.partition_point(test),
        }
    }

    /// Adds a member or changes its score, which must not be NaN. Returns whether it is new.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> bool {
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
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed.remove(member),
            Form::Indexed(indexed) => Arc::make_mut(indexed).remove(member),
        }
    }

    /// Removes the members with these ranks, all of which exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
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
    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.range(0..self.len(), Order::Ascending)
    }

    /// The members with these ranks, all of which exist.
    pub fn range(&self, ranks: Range<usize>, order: Order) -> impl Iterator<Item = Scored<'_>> {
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

    /// A random member with its score, unless there are none.
    pub fn random(&self) -> Option<Scored<'_>> {
        let rank = fastrand::choice(0..self.len())?;
        self.range(rank..rank + 1, Order::Ascending).next()
    }

    /// Whether it is in the compact form, which small sets have.
    pub fn is_compact(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    /// One step of a walk, with the guarantee of [`Db::scan`](crate::Db::scan). A compact set is
    /// visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Scored<'a>)) -> u64 {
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
