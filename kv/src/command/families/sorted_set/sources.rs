//! Combining sorted sets and plain ones, into members in no particular order.
//!
//! Each operation takes time in proportion to the sizes of its sets, however often it names them.

use std::ptr;

use ahash::{AHashMap, AHashSet};
use rdma_kv_store::collections::{Scored, Set, SortedSet};
use rdma_kv_store::{Collection, Entry, WrongType};

/// How often a set may be named and still be gone through each time. Beyond this its weights are
/// combined first, which may round differently.
const MAX_REPEATS: usize = 16;

#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Missing,
    /// Every member has the score 1.
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

impl<'a> Source<'a> {
    pub(super) fn of(entry: Option<&'a Entry>) -> Result<Self, WrongType> {
        let Some(entry) = entry else { return Ok(Self::Missing) };
        entry.collection().map(Self::Sorted).or_else(|_| entry.collection().map(Self::Plain))
    }

    /// The same for two sources only if they are the same key's, or both missing.
    fn address(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Plain(set) => ptr::from_ref(set).addr(),
            Self::Sorted(set) => ptr::from_ref(set).addr(),
        }
    }

    fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Plain(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Plain(set) => set.contains(member).then_some(1.0),
            Self::Sorted(set) => set.score(member),
        }
    }

    fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let (plain, sorted) = match self {
            Self::Missing => (None, None),
            Self::Plain(set) => (Some(set.iter().map(|member| (member, 1.0))), None),
            Self::Sorted(set) => (None, Some(set.iter())),
        };
        plain.into_iter().flatten().chain(sorted.into_iter().flatten())
    }
}

/// A set, and what its scores are multiplied by.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub(super) source: Source<'a>,
    pub(super) weight: f64,
}

#[derive(Clone, Copy)]
pub(super) enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    /// Never NaN unless `total` is.
    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }

    /// One or two weights with the effect of all of `weights` on the same set.
    fn condense(self, weights: &[f64]) -> Vec<f64> {
        let ways: &[Self] = match self {
            Self::Sum => &[Self::Sum],
            // Which of the extremes counts depends on the sign of each score.
            Self::Min | Self::Max => &[Self::Min, Self::Max],
        };
        let reduce = |way: &Self| weights.iter().copied().reduce(|a, b| way.apply(a, b));
        ways.iter().filter_map(reduce).collect()
    }
}

/// Infinities give NaN when they cancel out, or are multiplied by zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// Puts the smallest set first. Valkey adds in that order too, so sums are rounded alike.
fn arrange(mut terms: Vec<Term<'_>>, aggregate: Aggregate) -> Vec<Term<'_>> {
    if terms.len() > MAX_REPEATS {
        let mut weights = AHashMap::<_, Vec<_>>::new();
        terms.iter().for_each(|it| weights.entry(it.source.address()).or_default().push(it.weight));
        for weights in weights.values_mut() {
            if weights.len() > MAX_REPEATS {
                *weights = aggregate.condense(weights);
            }
            weights.reverse();
        }
        terms.retain_mut(|term| {
            let next = weights.get_mut(&term.source.address()).and_then(Vec::pop);
            next.map(|weight| term.weight = weight).is_some()
        });
    }
    terms.sort_by_key(|term| term.source.len());
    terms
}

/// Once each, and the smallest first.
fn distinct<'a>(sources: &[Source<'a>]) -> Vec<Source<'a>> {
    let mut sources = sources.to_vec();
    sources.sort_unstable_by_key(|source| (source.len(), source.address()));
    sources.dedup_by_key(|source| source.address());
    sources
}

pub(super) fn intersection(terms: Vec<Term<'_>>, aggregate: Aggregate) -> Vec<Scored<'_>> {
    let [first, others @ ..] = &arrange(terms, aggregate)[..] else { return Vec::new() };
    let combine = |(member, score): Scored<'_>| {
        others.iter().try_fold(zero_if_nan(score * first.weight), |total, term| {
            Some(aggregate.apply(total, term.source.score(member)? * term.weight))
        })
    };
    first.source.iter().filter_map(|it| Some((it.0, combine(it)?))).collect()
}

pub(super) fn count_common(sources: &[Source<'_>], limit: usize) -> usize {
    let [first, others @ ..] = &distinct(sources)[..] else { return 0 };
    let common = first.iter().filter(|it| others.iter().all(|set| set.score(it.0).is_some()));
    common.take(limit).count()
}

pub(super) fn union(terms: Vec<Term<'_>>, aggregate: Aggregate) -> Vec<Scored<'_>> {
    let terms = arrange(terms, aggregate);
    let mut totals = AHashMap::with_capacity(terms.last().map_or(0, |term| term.source.len()));
    for Term { source, weight } in terms {
        for (member, score) in source.iter() {
            let score = zero_if_nan(score * weight);
            totals
                .entry(member)
                .and_modify(|it| *it = aggregate.apply(*it, score))
                .or_insert(score);
        }
    }
    totals.into_iter().collect()
}

pub(super) fn difference<'a>(sources: &[Source<'a>]) -> Vec<Scored<'a>> {
    let [first, others @ ..] = sources else { return Vec::new() };
    // Each other set costs its own size or the first's, whichever is less.
    let others = distinct(others);
    let (small, large) = others.split_at(others.partition_point(|set| set.len() < first.len()));
    let excluded: AHashSet<_> = small.iter().flat_map(|set| set.iter()).map(|it| it.0).collect();
    first
        .iter()
        .filter(|it| !excluded.contains(it.0) && large.iter().all(|set| set.score(it.0).is_none()))
        .collect()
}
