//! The large form of a sorted set: a table to find a member's score, and a tree for the order.

use std::ops::Range;

use super::item::Item;
use super::tree::Tree;
use super::{Scored, before};
use crate::collections::Dict;

#[derive(Clone, Default)]
pub(super) struct Indexed {
    scores: Dict,
    order: Tree<Item>,
    /// What the items of `order` own.
    item_bytes: usize,
}

impl Indexed {
    pub(super) fn of_sorted<'a>(members: impl Iterator<Item = Scored<'a>>) -> Self {
        let mut indexed = Self::default();
        for (member, score) in members {
            indexed.scores.insert(member, &score.to_ne_bytes());
            indexed.link(indexed.len(), Item::new((member, score)));
        }
        indexed
    }

    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    pub(super) fn heap_size(&self) -> usize {
        self.scores.heap_size() + self.order.heap_size() + self.item_bytes
    }

    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.scores.get(member).map(decode)
    }

    pub(super) fn partition_point(&self, test: impl Fn(Scored<'_>) -> bool) -> usize {
        self.order.partition_point(|item| test(item.get()))
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        self.order.range(ranks).map(Item::get)
    }

    /// Returns whether the member is new.
    pub(super) fn insert(&mut self, member: &[u8], score: f64) -> bool {
        let item = match self.score(member) {
            Some(old) => self.unlink(self.partition_point(before((member, old)))).with_score(score),
            None => Item::new((member, score)),
        };
        self.link(self.partition_point(before((member, score))), item);
        self.scores.insert(member, &score.to_ne_bytes())
    }

    /// Returns whether the member was there.
    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let Some(score) = self.score(member) else { return false };
        self.unlink(self.partition_point(before((member, score))));
        self.scores.remove(member)
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        for rank in ranks.rev() {
            let item = self.unlink(rank);
            self.scores.remove(item.get().0);
        }
    }

    pub(super) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Scored<'a>),
    ) -> u64 {
        self.scores.scan(cursor, count, |(member, score)| visit((member, decode(score))))
    }

    fn link(&mut self, rank: usize, item: Item) {
        self.item_bytes += item.heap_size();
        self.order.insert(rank, item);
    }

    fn unlink(&mut self, rank: usize) -> Item {
        let item = self.order.remove(rank);
        self.item_bytes -= item.heap_size();
        item
    }
}

fn decode(score: &[u8]) -> f64 {
    f64::from_ne_bytes(score.try_into().expect("the table holds only scores"))
}
