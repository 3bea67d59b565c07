//! One pack of a list's elements: how much it may hold, and how to edit it by index.

use std::ops::Range;

use super::{End, Limits, Pack};

/// The most that a chunk may hold, unless it is a single element.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    elements: usize,
    bytes: usize,
}

impl Capacity {
    pub(super) fn new(limits: &Limits) -> Self {
        match usize::try_from(limits.list) {
            // An edit moves a chunk's bytes, so they have a bound even when the setting gives none.
            Ok(elements) => Self { elements: elements.max(1), bytes: 8 << 10 },
            Err(_) => {
                Self { elements: usize::MAX, bytes: 2 << 10 << limits.list.unsigned_abs().min(5) }
            }
        }
    }

    pub(super) fn half(self) -> Self {
        Self { elements: self.elements / 2, bytes: self.bytes / 2 }
    }

    pub(super) fn holds(self, elements: usize, bytes: usize) -> bool {
        elements <= self.elements && bytes <= self.bytes
    }

    pub(super) fn admits(self, pack: &Pack, element: &[u8]) -> bool {
        self.holds(pack.len() + 1, pack.end() + Pack::span_len(element))
    }
}

/// An element and its span, found from the nearer end.
pub(super) fn nth(pack: &Pack, index: usize) -> Option<(Range<usize>, &[u8])> {
    let from_back = pack.len().checked_sub(index + 1)?;
    if index <= from_back { pack.spans().nth(index) } else { pack.spans().nth_back(from_back) }
}

fn start_of(pack: &Pack, index: usize) -> usize {
    nth(pack, index).map_or(pack.end(), |(span, _)| span.start)
}

pub(super) fn insert(pack: &mut Pack, index: usize, element: &[u8]) {
    let at = start_of(pack, index);
    pack.splice(at..at, &[element]);
}

pub(super) fn remove(pack: &mut Pack, range: Range<usize>) {
    pack.splice(start_of(pack, range.start)..start_of(pack, range.end), &[]);
}

/// Moves the elements from `index` on into a pack of their own.
pub(super) fn split_off(pack: &mut Pack, index: usize) -> Pack {
    let rest = pack.iter().skip(index).collect();
    remove(pack, index..pack.len());
    rest
}

pub(super) fn append(pack: &mut Pack, other: &Pack) {
    pack.splice(pack.end()..pack.end(), &Vec::from_iter(other.iter()));
}

/// As [`List::remove_equal`](super::List::remove_equal).
pub(super) fn remove_equal(pack: &mut Pack, element: &[u8], end: End, most: usize) -> usize {
    let copies = pack.iter().filter(|&it| it == element).count();
    let count = copies.min(most);
    if count > 0 {
        let doomed = if end == End::Left { 0..count } else { copies - count..copies };
        let mut ranks = 0..;
        let keep =
            |it: &&[u8]| *it != element || !ranks.next().is_some_and(|rank| doomed.contains(&rank));
        *pack = pack.iter().filter(keep).collect();
    }
    count
}
