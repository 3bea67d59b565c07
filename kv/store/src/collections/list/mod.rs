//! Lists: one pack while that holds everything, and then a deque of them.

mod chunk;
mod chunks;
#[cfg(test)]
mod tests;

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use self::chunk::Capacity;
use self::chunks::Chunks;
use super::{Limits, Pack};
use crate::Collection;

/// A sequence of elements.
#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Packed(Pack),
    Chunked(Arc<Chunks>),
}

/// An end of a list. Index 0 is on the left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The head, at index 0.
    Left,
    /// The tail.
    Right,
}

impl List {
    /// The elements, from the head on.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.packs(0).flat_map(Pack::iter)
    }

    /// The elements in `range`, which is within the list.
    pub fn range(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let (at, offset) = self.locate(range.start);
        self.packs(at).flat_map(Pack::iter).skip(offset).take(range.len())
    }

    /// The element at an index from the head.
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        let (at, offset) = (index < self.len()).then(|| self.locate(index))?;
        chunk::nth(self.packs(at).next()?, offset).map(|(_, element)| element)
    }

    /// The elements, starting at `end`.
    pub fn iter_from(&self, end: End) -> impl Iterator<Item = &[u8]> {
        let mut elements = self.iter();
        std::iter::from_fn(
            move || if end == End::Left { elements.next() } else { elements.next_back() },
        )
    }

    /// Adds an element at one end.
    pub fn push(&mut self, end: End, element: &[u8], limits: &Limits) {
        self.insert(if end == End::Left { 0 } else { self.len() }, element, limits);
    }

    /// Makes `element` the one at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: &Limits) {
        let capacity = Capacity::new(limits);
        match &mut self.0 {
            Form::Packed(pack) if capacity.admits(pack, element) => {
                chunk::insert(pack, index, element)
            }
            Form::Packed(pack) => {
                let mut chunks = Chunks::new(mem::take(pack));
                chunks.insert(index, element, capacity);
                self.0 = Form::Chunked(Arc::new(chunks));
            }
            Form::Chunked(chunks) => Arc::make_mut(chunks).insert(index, element, capacity),
        }
    }

    /// Replaces the element at `index`, which is within the list.
    pub fn set(&mut self, index: usize, element: &[u8], limits: &Limits) {
        if let Form::Chunked(chunks) = &mut self.0 {
            Arc::make_mut(chunks).set(index, element, Capacity::new(limits));
            self.compact(limits);
        } else {
            self.remove(index..index + 1, limits);
            self.insert(index, element, limits);
        }
    }

    /// Removes the elements in `range`, which is within the list.
    pub fn remove(&mut self, range: Range<usize>, limits: &Limits) {
        match &mut self.0 {
            _ if range.is_empty() => return,
            Form::Packed(pack) => chunk::remove(pack, range),
            Form::Chunked(chunks) => Arc::make_mut(chunks).remove(range, Capacity::new(limits)),
        }
        self.compact(limits);
    }

    /// Removes the `count` elements at `end`. There are that many.
    pub fn remove_at(&mut self, end: End, count: usize, limits: &Limits) {
        self.remove(
            if end == End::Left { 0..count } else { self.len() - count..self.len() },
            limits,
        );
    }

    /// Removes up to `most` copies of `element`, those nearest to `end`, and returns how many.
    pub fn remove_equal(
        &mut self,
        element: &[u8],
        end: End,
        most: usize,
        limits: &Limits,
    ) -> usize {
        let removed = match &mut self.0 {
            Form::Packed(pack) => chunk::remove_equal(pack, element, end, most),
            Form::Chunked(chunks) => {
                Arc::make_mut(chunks).remove_equal(element, end, most, Capacity::new(limits))
            }
        };
        self.compact(limits);
        removed
    }

    /// Goes back to one pack. It waits for half a chunk, lest a queue that hovers at the limit
    /// change its form with every command.
    fn compact(&mut self, limits: &Limits) {
        if let Form::Chunked(chunks) = &mut self.0
            && let Some(pack) = Arc::make_mut(chunks).take_if_within(Capacity::new(limits).half())
        {
            self.0 = Form::Packed(pack);
        }
    }

    /// Its packs, from the one that [`locate`](Self::locate) calls `first`.
    fn packs(&self, first: usize) -> impl DoubleEndedIterator<Item = &Pack> {
        let (packed, chunked) = match &self.0 {
            Form::Packed(pack) => (Some(pack), None),
            Form::Chunked(chunks) => (None, Some(chunks.packs(first))),
        };
        packed.into_iter().chain(chunked.into_iter().flatten())
    }

    fn locate(&self, index: usize) -> (usize, usize) {
        match &self.0 {
            Form::Packed(_) => (0, index),
            Form::Chunked(chunks) => chunks.locate(index),
        }
    }
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl Collection for List {
    fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len(),
            Form::Chunked(chunks) => chunks.len(),
        }
    }

    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.heap_size(),
            Form::Chunked(chunks) => super::arc_footprint::<Chunks>() + chunks.heap_size(),
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Chunked(_) => "quicklist",
        }
    }
}
