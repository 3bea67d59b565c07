//! A bucket: two cache lines of entries, and a chain of further buckets if they overflow.

use std::iter;

use crate::store::Entry;

const SLOTS: usize = 10;
const FREE: u8 = 0;

#[derive(Clone, Default)]
#[repr(C, align(128))]
pub(super) struct Bucket {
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

    #[inline]
    pub(super) fn find(&self, tag: u8, key: &[u8]) -> Option<(Place, &Entry)> {
        for (link, depth) in self.chain().zip(0..) {
            for slot in link.matches(tag) {
                if let Some(entry) = &link.slots[slot]
                    && entry.key() == key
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

    /// Starts loading whatever a search for `tag` would load next.
    pub(super) fn prefetch_match(&self, tag: u8) {
        let entry = self.matches(tag).next().and_then(|slot| self.slots[slot].as_ref());
        match (entry, &self.overflow) {
            (Some(entry), _) => entry.prefetch(),
            (None, Some(next)) => next.prefetch(),
            (None, None) => {}
        }
    }

    pub(super) fn prefetch(&self) {
        crate::store::prefetch::prefetch(std::ptr::from_ref(self).cast(), size_of::<Self>());
    }
}
