//! A bucket: two cache lines of entries, and a chain of further buckets if they overflow.

use std::{iter, ptr};

use crate::Entry;
use crate::prefetch::{Lead, Span};

const SLOTS: usize = 10;
const FREE: u8 = 0;

#[derive(Clone, Default)]
#[repr(C, align(128))]
pub(crate) struct Bucket {
    overflow: Option<Box<Bucket>>,
    /// The tag of each slot's key, or [`FREE`] exactly if the slot is `None`.
    tags: [u8; SLOTS],
    slots: [Option<Entry>; SLOTS],
}

const _: () = assert!(size_of::<Bucket>() == 128);

/// A slot's place in a chain of buckets.
#[derive(Clone, Copy)]
pub(super) struct Place {
    depth: u32,
    slot: u32,
}

impl Bucket {
    /// The slots of this link alone that have `tag`, found with no branch per slot.
    #[inline]
    fn matches(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        const ONES: u128 = (u128::MAX / 0xff) >> (8 * (16 - SLOTS));
        let [low @ .., a, b] = self.tags;
        let tags =
            u128::from(u64::from_le_bytes(low)) | u128::from(u16::from_le_bytes([a, b])) << 64;
        let differences = tags ^ (ONES * u128::from(tag));
        // The top bit of each byte that is zero. No sum carries into the next byte.
        let mut mask =
            !(((differences & (0x7f * ONES)) + 0x7f * ONES) | differences) & (0x80 * ONES);
        iter::from_fn(move || {
            let slot = (mask != 0).then(|| mask.trailing_zeros() as usize / 8)?;
            mask &= mask - 1;
            Some(slot)
        })
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |link| link.overflow.as_deref())
    }

    fn link_mut(&mut self, depth: u32) -> &mut Self {
        (0..depth).fold(self, |link, _| link.overflow.as_mut().expect("a place is in its chain"))
    }

    #[inline(always)]
    pub(super) fn find(&self, tag: u8, key: &[u8]) -> Option<(Place, &Entry)> {
        for (link, depth) in self.chain().zip(0..) {
            for slot in link.matches(tag) {
                if let Some(entry) = &link.slots[slot]
                    && are_equal(entry.key(), key)
                {
                    return Some((Place { depth, slot: slot as u32 }, entry));
                }
            }
        }
        None
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (Place, &Entry)> {
        self.chain().zip(0..).flat_map(|(link, depth)| {
            let slots = link.slots.iter().zip(0..);
            slots.filter_map(move |(entry, slot)| Some((Place { depth, slot }, entry.as_ref()?)))
        })
    }

    #[inline]
    pub(super) fn get(&self, at: Place) -> &Entry {
        let link = self.chain().nth(at.depth as usize);
        link.and_then(|link| link.slots[at.slot as usize].as_ref()).expect("a place is occupied")
    }

    #[inline]
    pub(super) fn get_mut(&mut self, at: Place) -> &mut Entry {
        self.link_mut(at.depth).slots[at.slot as usize].as_mut().expect("a place is occupied")
    }

    /// Adds to `links` if the chain grows.
    pub(super) fn insert(&mut self, tag: u8, entry: Entry, links: &mut usize) {
        let mut link = self;
        loop {
            if let Some(slot) = link.matches(FREE).next() {
                link.tags[slot] = tag;
                link.slots[slot] = Some(entry);
                return;
            }
            *links += usize::from(link.overflow.is_none());
            link = link.overflow.get_or_insert_default();
        }
    }

    pub(super) fn remove(&mut self, at: Place, links: &mut usize) -> Entry {
        let link = self.link_mut(at.depth);
        link.tags[at.slot as usize] = FREE;
        let entry = link.slots[at.slot as usize].take().expect("a place is occupied");
        if at.depth > 0 && link.tags == [FREE; SLOTS] {
            *links -= 1;
            let rest = link.overflow.take();
            self.link_mut(at.depth - 1).overflow = rest;
        }
        entry
    }

    /// The number of buckets in the chain after this one.
    pub(super) fn links(&self) -> usize {
        self.chain().count() - 1
    }

    pub(super) fn for_each_mut(&mut self, mut visit: impl FnMut(&mut Entry)) {
        let mut next = Some(self);
        while let Some(link) = next {
            link.slots.iter_mut().flatten().for_each(&mut visit);
            next = link.overflow.as_deref_mut();
        }
    }

    /// Hands every entry of the chain to `sink`, with its tag.
    pub(super) fn drain(mut self, mut sink: impl FnMut(u8, Entry)) {
        loop {
            for (tag, slot) in self.tags.into_iter().zip(self.slots) {
                if let Some(entry) = slot {
                    sink(tag, entry);
                }
            }
            let Some(next) = self.overflow else { return };
            self = *next;
        }
    }

    /// What a search for `tag` would read after the link at `depth`.
    #[inline(always)]
    pub(super) fn lead(&self, tag: u8, depth: usize) -> Option<Lead> {
        let link = self.chain().nth(depth)?;
        match link.matches(tag).next() {
            Some(slot) => Some(Lead { span: link.slots[slot].as_ref()?.span(), is_bucket: false }),
            None => Some(Lead { span: link.overflow.as_ref()?.span(), is_bucket: true }),
        }
    }

    #[inline]
    pub(super) fn span(&self) -> Span {
        Span::new(ptr::from_ref(self).cast(), size_of::<Self>())
    }
}

/// `a == b`, but with no call for keys of the usual lengths.
#[inline(always)]
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    match a.len() {
        len if len != b.len() => false,
        8..=16 => same_ends::<8>(a, b),
        17..=32 => same_ends::<16>(a, b),
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_differ_in_any_byte_or_in_length_are_not_equal() {
        for len in 0..40 {
            let key = vec![b'k'; len];
            assert!(are_equal(&key, &key.clone()) && !are_equal(&key, &vec![b'k'; len + 1]));
            for at in 0..len {
                let mut other = key.clone();
                other[at] = b'K';
                assert!(!are_equal(&key, &other), "byte {at} of {len}");
            }
        }
    }
}
