//! The large form of a list.
//!
//! No chunk is empty, and no two neighbours would fit into one. So chunks are half full on average,
//! whatever has been removed. A clone shares the chunks, and a write copies only those it changes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::chunk::{self, Capacity};
use super::{End, Pack};
use crate::collections::arc_footprint;
use crate::{footprint, reclaim};

#[derive(Clone)]
pub(super) struct Chunks {
    packs: VecDeque<Arc<Pack>>,
    /// The number of elements.
    len: usize,
    /// The heap size of all the packs.
    bytes: usize,
}

impl Chunks {
    /// If `first` is empty, an insertion has to follow.
    pub(super) fn new(first: Pack) -> Self {
        Self { len: first.len(), bytes: first.heap_size(), packs: [Arc::new(first)].into() }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn heap_size(&self) -> usize {
        self.bytes
            + self.packs.len() * arc_footprint::<Pack>()
            + footprint(self.packs.capacity() * size_of::<Arc<Pack>>())
    }

    /// The chunks from `first` on.
    pub(super) fn packs(&self, first: usize) -> impl DoubleEndedIterator<Item = &Pack> {
        self.packs.range(first..).map(|pack| &**pack)
    }

    /// The chunk of the element at `index`, and its index there. The length is in the last chunk.
    pub(super) fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut at, mut offset) = (0, index);
            while offset >= self.packs[at].len() {
                (at, offset) = (at + 1, offset - self.packs[at].len());
            }
            (at, offset)
        } else {
            let (mut at, mut behind) = (self.packs.len() - 1, self.len - index);
            while behind > self.packs[at].len() {
                (at, behind) = (at - 1, behind - self.packs[at].len());
            }
            (at, self.packs[at].len() - behind)
        }
    }

    pub(super) fn insert(&mut self, index: usize, element: &[u8], capacity: Capacity) {
        let (at, offset) = self.locate(index);
        self.insert_in(at, offset, element, capacity);
    }

    pub(super) fn set(&mut self, index: usize, element: &[u8], capacity: Capacity) {
        let (at, offset) = self.locate(index);
        self.edit(at, |pack| chunk::remove(pack, offset..offset + 1));
        self.insert_in(at, offset, element, capacity);
        self.mend(at..at + 1, capacity);
    }

    fn insert_in(&mut self, at: usize, offset: usize, element: &[u8], capacity: Capacity) {
        if capacity.admits(&self.packs[at], element) {
            return self.edit(at, |pack| chunk::insert(pack, offset, element));
        }
        if (1..self.packs[at].len()).contains(&offset) {
            let rest = self.edit(at, |pack| chunk::split_off(pack, offset));
            self.put(at + 1, rest.into());
        }
        self.put(at + usize::from(offset > 0), Pack::from_iter([element]).into());
        self.mend(at..at + 3, capacity);
    }

    pub(super) fn remove(&mut self, range: Range<usize>, capacity: Capacity) {
        let ((first, start), (last, end)) = (self.locate(range.start), self.locate(range.end - 1));
        if first == last {
            self.edit(first, |pack| chunk::remove(pack, start..end + 1));
            return self.mend(first..first + 1, capacity);
        }
        self.edit(first, |pack| chunk::remove(pack, start..pack.len()));
        self.edit(last, |pack| chunk::remove(pack, 0..end + 1));
        let between = Vec::from_iter(self.packs.drain(first + 1..last));
        let bytes = between.iter().map(|pack| pack.heap_size()).sum();
        self.len -= between.iter().map(|pack| pack.len()).sum::<usize>();
        self.bytes -= bytes;
        reclaim::dispose(between, bytes);
        self.mend(first..first + 2, capacity);
    }

    /// Takes chunks off `end` and then puts them back, since closing each gap in the middle of the
    /// deque would take quadratic time.
    pub(super) fn remove_equal(
        &mut self,
        element: &[u8],
        end: End,
        most: usize,
        capacity: Capacity,
    ) -> usize {
        let (mut searched, mut removed) = (Vec::new(), 0);
        while removed < most && !self.packs.is_empty() {
            let mut pack = self.take(if end == End::Left { 0 } else { self.packs.len() - 1 });
            if pack.iter().any(|it| it == element) {
                removed +=
                    chunk::remove_equal(Arc::make_mut(&mut pack), element, end, most - removed);
            }
            searched.push(pack);
        }
        for pack in searched.into_iter().rev() {
            let at = if end == End::Left { 0 } else { self.packs.len() };
            self.put(at, pack);
            self.mend(at..at + 1, capacity);
        }
        removed
    }

    /// All the elements, if they are in one chunk that is within `capacity`.
    pub(super) fn take_if_within(&mut self, capacity: Capacity) -> Option<Pack> {
        (self.packs.len() == 1 && capacity.holds(self.len, self.packs[0].end()))
            .then(|| Arc::unwrap_or_clone(self.take(0)))
    }

    /// Joins what it can of the chunks in `changed` and their neighbours. It leaves an empty chunk
    /// only if there is no other.
    fn mend(&mut self, changed: Range<usize>, capacity: Capacity) {
        for at in (changed.start.max(1)..=changed.end.min(self.packs.len() - 1)).rev() {
            while let (left, Some(right)) = (&self.packs[at - 1], self.packs.get(at)) {
                if left.len() == 0 {
                    self.take(at - 1);
                    break;
                }
                if right.len() > 0
                    && !capacity.holds(left.len() + right.len(), left.end() + right.end())
                {
                    break;
                }
                let right = self.take(at);
                self.edit(at - 1, |left| chunk::append(left, &right));
            }
        }
        if self.packs.len() < self.packs.capacity() / 4 {
            self.packs.shrink_to(2 * self.packs.len());
        }
    }

    fn edit<R>(&mut self, at: usize, change: impl FnOnce(&mut Pack) -> R) -> R {
        let pack = &mut self.packs[at];
        let (len, bytes) = (self.len - pack.len(), self.bytes - pack.heap_size());
        let outcome = change(Arc::make_mut(pack));
        (self.len, self.bytes) = (len + pack.len(), bytes + pack.heap_size());
        outcome
    }

    fn put(&mut self, at: usize, pack: Arc<Pack>) {
        self.len += pack.len();
        self.bytes += pack.heap_size();
        self.packs.insert(at, pack);
    }

    fn take(&mut self, at: usize) -> Arc<Pack> {
        let pack = self.packs.remove(at).expect("there is such a chunk");
        self.len -= pack.len();
        self.bytes -= pack.heap_size();
        pack
    }
}
