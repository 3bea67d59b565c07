//! The deadlines of a hash's fields, by name and in order of time.
//!
//! They are a sorted set, which is compact while it is small and shared between clones once it is large.

use std::ops::Range;

use crate::collections::{Limits, Order, PackLimit, SortedSet};
use crate::{Collection, Timestamp};

/// A pack is searched from its start, so it has to stay short whatever the settings are.
const COMPACT: PackLimit = PackLimit { entries: 64, value: 254 };

/// The deadline whose score is zero.
const MIDDLE: i64 = 1 << 62;

#[derive(Clone, Default)]
pub(super) struct Schedule {
    order: SortedSet,
    /// The first of `order`, which every command on the hash asks for.
    first: Option<Timestamp>,
}

impl Schedule {
    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    pub(super) fn heap_size(&self) -> usize {
        self.order.heap_size()
    }

    #[inline]
    pub(super) fn first(&self) -> Option<Timestamp> {
        self.first
    }

    pub(super) fn get(&self, field: &[u8]) -> Option<Timestamp> {
        self.order.score(field).map(deadline_of)
    }

    /// The number of deadlines that are earlier than `time`.
    pub(super) fn count_before(&self, time: Timestamp) -> usize {
        self.order.partition_point(|(_, score)| deadline_of(score) < time)
    }

    /// The fields whose deadlines have these ranks, all of which exist.
    pub(super) fn fields(&self, ranks: Range<usize>) -> impl Iterator<Item = &[u8]> {
        self.order.range(ranks, Order::Ascending).map(|(field, _)| field)
    }

    pub(super) fn insert(&mut self, field: &[u8], deadline: Timestamp) {
        let limits = Limits { sorted_set: COMPACT, ..Limits::default() };
        self.order.insert(field, score_of(deadline), &limits);
        self.find_first();
    }

    pub(super) fn remove(&mut self, field: &[u8]) {
        if self.order.remove(field) {
            self.find_first();
        }
    }

    fn find_first(&mut self) {
        self.first = self.order.iter().next().map(|(_, score)| deadline_of(score));
    }
}

/// A cast would round a distant deadline. But floats of one sign are in the order of their bits,
/// so the distance from [`MIDDLE`], taken as bits, keeps both the order and every digit.
fn score_of(deadline: Timestamp) -> f64 {
    let distance = deadline.0.max(0) - MIDDLE;
    let magnitude = f64::from_bits(distance.unsigned_abs());
    if distance < 0 { -magnitude } else { magnitude }
}

fn deadline_of(score: f64) -> Timestamp {
    let distance = score.abs().to_bits().cast_signed();
    Timestamp(if score.is_sign_negative() { MIDDLE - distance } else { MIDDLE + distance })
}
