//! Makes a collection of elements that come one at a time.

use std::ops::Range;

use rdma_kv_store::collections::{End, Hash, Limits, List, Set, SortedSet};
use rdma_kv_store::{Entry, Timestamp};

use super::error::{Error, Result};
use super::value::score;

pub(super) struct Builder<'a> {
    collection: Partial,
    limits: &'a Limits,
    /// The first of a pair: a field or a member.
    first: Vec<u8>,
    awaits_second: bool,
}

enum Partial {
    Hash(Hash),
    List(List),
    SmallSet(Members),
    Set(Set),
    SortedSet(SortedSet),
}

/// The members of a set that may yet be compact. Inserting each would take quadratic time.
#[derive(Default)]
struct Members {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl<'a> Builder<'a> {
    pub(super) fn hash(limits: &'a Limits) -> Self {
        Self::new(Partial::Hash(Hash::default()), limits)
    }

    pub(super) fn list(limits: &'a Limits) -> Self {
        Self::new(Partial::List(List::default()), limits)
    }

    pub(super) fn set(limits: &'a Limits) -> Self {
        Self::new(Partial::SmallSet(Members::default()), limits)
    }

    pub(super) fn sorted_set(limits: &'a Limits) -> Self {
        Self::new(Partial::SortedSet(SortedSet::default()), limits)
    }

    fn new(collection: Partial, limits: &'a Limits) -> Self {
        Self { collection, limits, first: Vec::new(), awaits_second: false }
    }

    /// Adds an element. Fields alternate with values, and a sorted set's members with scores.
    pub(super) fn push(&mut self, element: &[u8]) -> Result {
        let limits = self.limits;
        match &mut self.collection {
            Partial::List(list) => list.push(End::Right, element, limits),
            Partial::SmallSet(members) => {
                members.push(element);
                if members.spans.len() > limits.integer_set.max(limits.set.entries) {
                    self.collection = Partial::Set(members.to_set(limits)?);
                }
            }
            Partial::Set(set) => require_new(set.insert(element, limits))?,
            Partial::Hash(_) | Partial::SortedSet(_) if !self.awaits_second => {
                element.clone_into(&mut self.first);
                self.awaits_second = true;
            }
            Partial::Hash(hash) => {
                self.awaits_second = false;
                require_new(hash.insert(&self.first, element, limits))?;
            }
            Partial::SortedSet(_) => self.push_score(score::packed(element))?,
        }
        Ok(())
    }

    /// Gives a sorted set's latest member its score.
    pub(super) fn push_score(&mut self, score: f64) -> Result {
        self.awaits_second = false;
        match &mut self.collection {
            Partial::SortedSet(set) if !score.is_nan() => {
                require_new(set.insert(&self.first, score, self.limits))
            }
            _ => Err(Error::Score),
        }
    }

    /// Gives a hash's latest field its deadline.
    pub(super) fn push_deadline(&mut self, deadline: Timestamp) {
        if let Partial::Hash(hash) = &mut self.collection {
            hash.set_deadline(&self.first, Some(deadline));
        }
    }

    /// The entry, unless there were no elements.
    pub(super) fn finish(self, key: &[u8], deadline: Option<Timestamp>) -> Result<Option<Entry>> {
        if self.awaits_second {
            return Err(Error::Damaged("the last pair"));
        }
        Ok(match self.collection {
            Partial::Hash(hash) => Entry::of_collection(key, hash, deadline),
            Partial::List(list) => Entry::of_collection(key, list, deadline),
            Partial::SmallSet(it) => Entry::of_collection(key, it.to_set(self.limits)?, deadline),
            Partial::Set(set) => Entry::of_collection(key, set, deadline),
            Partial::SortedSet(set) => Entry::of_collection(key, set, deadline),
        })
    }
}

impl Members {
    fn push(&mut self, member: &[u8]) {
        self.spans.push(self.bytes.len()..self.bytes.len() + member.len());
        self.bytes.extend_from_slice(member);
    }

    fn to_set(&self, limits: &Limits) -> Result<Set> {
        let members: Vec<_> = self.spans.iter().map(|span| &self.bytes[span.clone()]).collect();
        let mut sorted = members.clone();
        sorted.sort_unstable();
        require_new(sorted.is_sorted_by(|a, b| a < b))?;
        Ok(Set::of_distinct(members, limits))
    }
}

fn require_new(is_new: bool) -> Result {
    if is_new { Ok(()) } else { Err(Error::Duplicate) }
}
