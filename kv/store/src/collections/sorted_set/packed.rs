//! The compact form of a sorted set.

use std::ops::Range;

use super::{Scored, before};
use crate::collections::Pack;

/// Each member and then its score, in order.
///
/// A score is stored big-endian without its trailing zero bytes, so a round one takes two or three.
#[derive(Clone, Default)]
pub(super) struct Packed(Pack);

impl Packed {
    pub(super) fn of_sorted<'a>(members: impl Iterator<Item = Scored<'a>>) -> Self {
        let mut packed = Self::default();
        members.for_each(|member| packed.put(packed.0.end(), member));
        packed
    }

    pub(super) fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub(super) fn heap_size(&self) -> usize {
        self.0.heap_size()
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = Scored<'_>> + ExactSizeIterator {
        Pairs(self.0.iter()).map(|(member, score)| (member, decode(score)))
    }

    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        Pairs(self.0.iter()).find(|it| it.0 == member).map(|(_, score)| decode(score))
    }

    /// Adds a member that is not there.
    pub(super) fn add(&mut self, member: &[u8], score: f64) {
        let is_before = before((member, score));
        // From the top, since scores are often times.
        let previous = self.spans().rfind(|&(_, other, score)| is_before((other, decode(score))));
        self.put(previous.map_or(0, |(span, ..)| span.end), (member, score));
    }

    /// Returns whether the member was there.
    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let found = self.spans().find(|it| it.1 == member).map(|(span, ..)| span);
        found.map(|span| self.0.splice(span, &[])).is_some()
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        let start = |rank| self.spans().nth(rank).map_or(self.0.end(), |(span, ..)| span.start);
        self.0.splice(start(ranks.start)..start(ranks.end), &[]);
    }

    /// The span of each member with its score, and the bytes of the two.
    fn spans(&self) -> impl DoubleEndedIterator<Item = (Range<usize>, &[u8], &[u8])> {
        Pairs(self.0.spans())
            .map(|((first, member), (second, score))| (first.start..second.end, member, score))
    }

    fn put(&mut self, at: usize, (member, score): Scored<'_>) {
        // The sum turns -0 into 0, as Valkey's compact form does.
        let bits = (score + 0.0).to_bits();
        let len = size_of::<u64>() - bits.trailing_zeros() as usize / 8;
        self.0.splice(at..at, &[member, &bits.to_be_bytes()[..len]]);
    }
}

fn decode(score: &[u8]) -> f64 {
    let bytes = score.iter().zip((0..u64::BITS).step_by(8).rev());
    f64::from_bits(bytes.fold(0, |bits, (&byte, shift)| bits | u64::from(byte) << shift))
}

/// Takes an even number of items two at a time.
struct Pairs<I>(I);

impl<I: Iterator> Iterator for Pairs<I> {
    type Item = (I::Item, I::Item);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().zip(self.0.next())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let (least, most) = self.0.size_hint();
        (least / 2, most.map(|most| most / 2))
    }
}

impl<I: DoubleEndedIterator> DoubleEndedIterator for Pairs<I> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let second = self.0.next_back()?;
        Some((self.0.next_back()?, second))
    }
}

impl<I: ExactSizeIterator> ExactSizeIterator for Pairs<I> {}
