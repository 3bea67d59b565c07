//! A run of entries in one allocation.
//!
//! It starts with the names of the first entry's fields, which later entries need not repeat. An entry
//! has a *frame* at each end, so it can be skipped in either direction: a number with the length of
//! its body, and a bit for its [`Naming`]. The body has the ID, as a distance from the node's base,
//! then the number of fields if their names follow, and then the words.

use std::iter;
use std::ops::Range;

use super::word::{number_size, put_number, take_last_number, take_number};
use super::{Id, Weigh, Word};
use crate::footprint;

/// A run of entries. It is never empty while it is in a log.
#[derive(Clone)]
pub struct Node {
    bytes: Vec<u8>,
    /// The number of shared names, and where they end.
    names: usize,
    start: usize,
    len: usize,
    /// The first and the last ID that it was given, and how many. Removals do not change these.
    pub(super) base: Id,
    pub(super) newest: Id,
    pub(super) added: usize,
}

/// Where the names of an entry's fields are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    /// They are its node's, so its words are only values.
    Shared,
    /// It has this many, each before its value.
    Own(usize),
}

/// An entry of a stream.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    /// Its ID.
    pub id: Id,
    /// Where its names are.
    pub naming: Naming,
    words: &'a [u8],
    node: &'a Node,
}

struct Items<'a> {
    node: &'a Node,
    rest: &'a [u8],
}

impl Node {
    pub(super) fn new<'a>(base: Id, names: impl Iterator<Item = Word<'a>>) -> Self {
        let mut bytes = Vec::new();
        let names = names.map(|name| name.put(&mut bytes)).count();
        Self { start: bytes.len(), bytes, names, len: 0, base, newest: base, added: 0 }
    }

    /// The number of its entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The names that its entries may share.
    pub fn names(&self) -> impl ExactSizeIterator<Item = Word<'_>> {
        let mut rest = &self.bytes[..self.start];
        (0..self.names).map(move |_| Word::take(&mut rest))
    }

    /// Its entries, oldest first.
    #[inline]
    pub fn items(&self) -> impl DoubleEndedIterator<Item = Item<'_>> {
        Items { node: self, rest: &self.bytes[self.start..] }
    }

    pub(super) fn has_names<'a>(&self, mut names: impl ExactSizeIterator<Item = Word<'a>>) -> bool {
        names.len() == self.names && self.names().all(|own| names.next() == Some(own))
    }

    /// The bytes of its names, and those of its entries.
    pub(super) fn size(&self) -> (usize, usize) {
        (self.start, self.bytes.len() - self.start)
    }

    /// `id` is above those of its entries.
    pub(super) fn push<'a>(
        &mut self,
        id: Id,
        naming: Naming,
        words: impl Iterator<Item = Word<'a>> + Clone,
    ) {
        let millis = id.millis - self.base.millis;
        let sequence = id.sequence - if millis == 0 { self.base.sequence } else { 0 };
        let count = if let Naming::Own(count) = naming { Some(count as u64) } else { None };
        let numbers = [millis, sequence].into_iter().chain(count);
        let len: usize =
            numbers.clone().map(number_size).chain(words.clone().map(Word::size)).sum();
        let frame = (len as u64) << 1 | u64::from(count.is_some());

        self.bytes.reserve(len + 2 * number_size(frame));
        iter::once(frame).chain(numbers).for_each(|number| put_number(number, &mut self.bytes));
        words.for_each(|word| word.put(&mut self.bytes));
        let end = self.bytes.len();
        put_number(frame, &mut self.bytes);
        self.bytes[end..].reverse();
        (self.len, self.added, self.newest) = (self.len + 1, self.added + 1, id);
    }

    /// Removes the entries at some positions.
    pub(super) fn remove(&mut self, positions: Range<usize>) {
        let mut items = Items { node: self, rest: &self.bytes[self.start..] };
        let [start, end] = [positions.start, positions.len()].map(|count| {
            items.by_ref().take(count).for_each(drop);
            self.bytes.len() - items.rest.len()
        });
        self.bytes.drain(start..end);
        self.len -= positions.len();
        if self.bytes.len() < self.bytes.capacity() / 4 {
            self.shrink();
        }
    }

    /// Gives back the room that it kept for more entries.
    pub(super) fn shrink(&mut self) {
        // Asked to shrink a block by less than half, the allocator would keep all of it.
        if footprint(self.bytes.len()) < self.weight() {
            self.bytes = self.bytes.as_slice().into();
        }
    }

    #[inline]
    fn item<'a>(&'a self, frame: u64, mut body: &'a [u8]) -> Item<'a> {
        let (millis, sequence) = (take_number(&mut body), take_number(&mut body));
        let id = Id {
            millis: self.base.millis + millis,
            sequence: sequence + if millis == 0 { self.base.sequence } else { 0 },
        };
        let naming = match frame & 1 {
            0 => Naming::Shared,
            _ => Naming::Own(take_number(&mut body) as usize),
        };
        Item { id, naming, words: body, node: self }
    }
}

impl Weigh for Node {
    fn weight(&self) -> usize {
        footprint(self.bytes.capacity())
    }
}

impl<'a> Item<'a> {
    /// The name and the value of each field.
    #[inline]
    pub fn fields(self) -> impl ExactSizeIterator<Item = (Word<'a>, Word<'a>)> {
        let Self { naming, mut words, node, .. } = self;
        let mut shared = &node.bytes[..];
        let count = if let Naming::Own(count) = naming { count } else { node.names };
        (0..count).map(move |_| {
            let name = Word::take(if naming == Naming::Shared { &mut shared } else { &mut words });
            (name, Word::take(&mut words))
        })
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        let before = Some(self.rest.len()).filter(|&len| len > 0)?;
        let frame = take_number(&mut self.rest);
        let (body, rest) = self.rest.split_at((frame >> 1) as usize);
        self.rest = &rest[before - self.rest.len()..];
        Some(self.node.item(frame, body))
    }
}

impl DoubleEndedIterator for Items<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let before = Some(self.rest.len()).filter(|&len| len > 0)?;
        let frame = take_last_number(&mut self.rest);
        let (rest, body) = self.rest.split_at(self.rest.len() - (frame >> 1) as usize);
        self.rest = &rest[..rest.len() - (before - self.rest.len())];
        Some(self.node.item(frame, body))
    }
}
