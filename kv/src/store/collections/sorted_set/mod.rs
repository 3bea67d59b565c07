//! Members in the order of their scores, and of their bytes where those are equal. No score is NaN.

mod tree;

use std::iter;
use std::ops::Range;
use std::sync::Arc;

use self::tree::{Item, Tree};
use super::{Dict, Limits, Pack};
use crate::store::{Collection, footprint};

#[derive(Clone)]
pub(crate) struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    /// Each string is a score's eight bytes and then its member.
    Packed(Pack),
    Indexed(Arc<Indexed>),
}

#[derive(Clone, Default)]
struct Indexed {
    scores: Dict,
    order: Tree,
    /// The memory of `order`.
    bytes: usize,
}

pub(crate) type Scored<'a> = (f64, &'a [u8]);

fn unpack(string: &[u8]) -> Scored<'_> {
    let (score, member) = string.split_first_chunk().expect("it starts with a score");
    (f64::from_ne_bytes(*score), member)
}

impl Indexed {
    /// An item, with its share of spare room and of the branches.
    fn size_of(member: &[u8]) -> usize {
        size_of::<Item>() * 4 / 3 + footprint(member.len())
    }

    /// The member is not in `order`.
    fn add(&mut self, score: f64, member: &[u8]) {
        self.scores.insert(member, &score.to_ne_bytes());
        self.order.insert((score, member.into()));
        self.bytes += Self::size_of(member);
    }

    fn take(&mut self, rank: usize) -> Box<[u8]> {
        let (_, member) = self.order.remove(rank);
        self.bytes -= Self::size_of(&member);
        member
    }
}

impl SortedSet {
    pub(crate) fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(pack) => pack.iter().map(unpack).find(|it| it.1 == member).map(|it| it.0),
            Form::Indexed(it) => it.scores.get(member).map(|score| unpack(score).0),
        }
    }

    /// How many are `before`, which must hold of a prefix.
    pub(crate) fn count(&self, before: impl Fn(f64, &[u8]) -> bool) -> usize {
        match &self.0 {
            Form::Packed(pack) => {
                pack.iter().map(unpack).take_while(|it| before(it.0, it.1)).count()
            }
            Form::Indexed(it) => it.order.rank(&before),
        }
    }

    pub(crate) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let own = self.score(member)?;
        Some((self.count(|score, other| (score, other) < (own, member)), own))
    }

    /// Adds a member or changes its score. Returns whether it is new.
    pub(crate) fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> bool {
        let (old, limit) = (self.rank(member), limits.sorted_set);
        if matches!(self.0, Form::Packed(_))
            && old.is_none()
            && (self.len() >= limit.entries || member.len() > limit.value)
        {
            let mut indexed = Indexed::default();
            self.iter().for_each(|(score, member)| indexed.add(score, member));
            self.0 = Form::Indexed(Arc::new(indexed));
        }
        match &mut self.0 {
            Form::Packed(pack) => {
                old.inspect(|&(rank, _)| pack.splice(span(pack, rank..rank + 1), &[]));
                // As in Valkey, the compact form has no negative zero.
                let (score, after) =
                    (score + 0.0, pack.spans().find(|(_, it)| unpack(it) > (score, member)));
                let at = after.map_or(pack.end(), |(span, _)| span.start);
                pack.splice(at..at, &[&[&score.to_ne_bytes(), member].concat()]);
            }
            Form::Indexed(indexed) => {
                let indexed = Arc::make_mut(indexed);
                old.map(|(rank, _)| indexed.take(rank));
                indexed.add(score, member);
            }
        }
        old.is_none()
    }

    /// Returns whether the member was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        self.rank(member).map(|(rank, _)| self.remove_ranks(rank..rank + 1)).is_some()
    }

    pub(crate) fn remove_ranks(&mut self, ranks: Range<usize>) {
        let (len, bytes) = (self.len(), self.heap_size());
        match &mut self.0 {
            _ if ranks.is_empty() => {}
            _ if ranks.len() == len => crate::store::reclaim::dispose(std::mem::take(self), bytes),
            Form::Packed(pack) => pack.splice(span(pack, ranks), &[]),
            Form::Indexed(indexed) => {
                let indexed = Arc::make_mut(indexed);
                for rank in ranks.rev() {
                    let member = indexed.take(rank);
                    indexed.scores.remove(&member);
                }
            }
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.range(0..self.len(), false)
    }

    /// Those of `ranks`, which are within the length, from the last if `reversed`.
    pub(crate) fn range(
        &self,
        ranks: Range<usize>,
        reversed: bool,
    ) -> impl Iterator<Item = Scored<'_>> {
        let (mut packed, mut order) = (None, None);
        match &self.0 {
            Form::Packed(pack) => {
                packed = Some(pack.iter().skip(ranks.start).take(ranks.len()).map(unpack))
            }
            Form::Indexed(it) => order = Some(&it.order),
        }
        let (mut ranks, mut leaf): (_, (&[Item], Range<usize>)) = (ranks, (&[], 0..0));
        iter::from_fn(move || {
            let Some(order) = order else {
                return if reversed {
                    packed.as_mut()?.next_back()
                } else {
                    packed.as_mut()?.next()
                };
            };
            let rank = if reversed { ranks.next_back() } else { ranks.next() }?;
            if !leaf.1.contains(&rank) {
                leaf = order.leaf(rank);
            }
            let (score, member) = &leaf.0[rank - leaf.1.start];
            Some((*score, &**member))
        })
    }

    pub(crate) fn random(&self) -> Option<Scored<'_>> {
        let rank = fastrand::choice(0..self.len())?;
        self.range(rank..rank + 1, false).next()
    }

    /// As [`Dict::scan`]. A compact set is visited whole.
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Scored<'a>),
    ) -> u64 {
        match &self.0 {
            Form::Packed(pack) => {
                pack.iter().map(unpack).for_each(visit);
                0
            }
            Form::Indexed(it) => {
                it.scores.scan(cursor, count, |(member, score)| visit((unpack(score).0, member)))
            }
        }
    }
}

fn span(pack: &Pack, ranks: Range<usize>) -> Range<usize> {
    let start = |rank| pack.spans().nth(rank).map_or(pack.end(), |(span, _)| span.start);
    start(ranks.start)..start(ranks.end)
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl Collection for SortedSet {
    fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len(),
            Form::Indexed(it) => it.scores.len(),
        }
    }

    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.heap_size(),
            Form::Indexed(it) => {
                super::arc_footprint::<Indexed>() + it.scores.heap_size() + it.bytes
            }
        }
    }

    fn encoding(&self) -> &'static str {
        if let Form::Packed(_) = self.0 { "listpack" } else { "skiplist" }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_sorted_vector() {
        for (seed, members) in [(1, 20), (2, 200), (3, 2000)] {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut set, mut model) = (SortedSet::default(), Vec::<(f64, Vec<u8>)>::new());
            for step in 0..4000 {
                let (score, member) =
                    (f64::from(random.i8(-9..9)), random.u32(..members).to_string().into_bytes());
                let (old, start) =
                    (model.iter().position(|it| it.1 == member), random.usize(..=model.len()));
                let ranks = start..random.usize(start..=model.len().min(start + 30));
                assert_eq!(set.rank(&member), old.map(|rank| (rank, model[rank].0)));
                assert!(
                    set.range(ranks.clone(), true)
                        .eq(model[ranks.clone()].iter().rev().map(|it| (it.0, &*it.1)))
                );
                if random.u8(..100) < if step < 3000 { 1 } else { 20 } {
                    set.remove_ranks(ranks.clone());
                    model.drain(ranks);
                    continue;
                }
                old.map(|rank| model.remove(rank));
                if random.u8(..5) == 0 {
                    assert_eq!(set.remove(&member), old.is_some());
                } else {
                    assert_eq!(set.insert(&member, score, &Limits::default()), old.is_none());
                    model.insert(
                        model.partition_point(|it| (it.0, &it.1) < (score, &member)),
                        (score, member),
                    );
                }
                assert_eq!(set.len(), model.len());
            }
            assert!(set.iter().eq(model.iter().map(|it| (it.0, &*it.1))));
        }
    }
}
