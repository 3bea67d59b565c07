//! One stripe's keys that have been read into caches since they last changed.

use std::sync::Weak;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use indexmap::IndexMap;

use super::{Author, Reader, Stale, address};
use crate::{Store, footprint};

#[derive(Default)]
pub(crate) struct Readers {
    /// Each key's readers are in the order of their addresses.
    keys: IndexMap<Box<[u8]>, Vec<Reader>, ahash::RandomState>,
    total: Size,
}

#[derive(Clone, Copy, Default)]
struct Size {
    keys: usize,
    reads: usize,
    bytes: usize,
}

impl Size {
    fn of(key: &[u8], readers: &Vec<Reader>) -> Self {
        /// A key's place in the map.
        const SLOT: usize = 64;
        let bytes =
            SLOT + footprint(key.len()) + footprint(readers.capacity() * size_of::<Reader>());
        Self { keys: 1, reads: readers.len(), bytes }
    }

    /// Brings `self` and the store's totals up to date with a part that was `old` and is `new`.
    fn replace(&mut self, old: Self, new: Self, store: &Store) {
        let update = |own: &mut usize, shared: &AtomicUsize, old: usize, new: usize| {
            *own = *own + new - old;
            shared.fetch_add(new.wrapping_sub(old), Relaxed);
        };
        update(&mut self.keys, &store.tracking.keys, old.keys, new.keys);
        update(&mut self.reads, &store.tracking.reads, old.reads, new.reads);
        update(&mut self.bytes, &store.tracking.bytes, old.bytes, new.bytes);
        store.memory.add(new.bytes.cast_signed() - old.bytes.cast_signed());
    }
}

impl Readers {
    pub(crate) fn add(&mut self, key: &[u8], reader: &Reader, store: &Store) {
        let Some(readers) = self.keys.get_mut(key) else {
            let readers = vec![reader.clone()];
            self.total.replace(Size::default(), Size::of(key, &readers), store);
            self.keys.insert(key.into(), readers);
            return;
        };
        if readers.binary_search_by_key(&address(reader), address).is_ok() {
            return;
        }
        let old = Size::of(key, readers);
        // Or a key that never changes would gather every client that has ever read it.
        if readers.len() == readers.capacity() {
            readers.retain(|it| it.strong_count() > 0);
        }
        readers.insert(readers.partition_point(|it| address(it) < address(reader)), reader.clone());
        self.total.replace(old, Size::of(key, readers), store);
    }

    /// Tells the readers of `key` that it has changed, and forgets them.
    pub(crate) fn invalidate(&mut self, key: &[u8], author: Author, store: &Store) {
        if let Some(readers) = self.keys.swap_remove(key) {
            self.dismiss(key, &readers, author, store);
        }
    }

    /// Does the same for any one key, and returns whether there was one.
    pub(crate) fn evict(&mut self, store: &Store) -> bool {
        let chosen = fastrand::usize(..self.keys.len().max(1));
        let evicted = self.keys.swap_remove_index(chosen);
        evicted.map(|(key, readers)| self.dismiss(&key, &readers, 0, store)).is_some()
    }

    fn dismiss(&mut self, key: &[u8], readers: &Vec<Reader>, author: Author, store: &Store) {
        self.total.replace(Size::of(key, readers), Size::default(), store);
        if self.keys.capacity() > 4 * self.keys.len().max(16) {
            self.keys.shrink_to(2 * self.keys.len());
        }
        for cache in readers.iter().filter_map(Weak::upgrade).filter(|it| it.heeds(author)) {
            cache.forget(Stale::Keys(&[key]));
        }
    }

    /// Takes all of it off the store's totals, and returns its bytes.
    pub(super) fn uncount(&self, store: &Store) -> usize {
        { self.total }.replace(self.total, Size::default(), store);
        self.total.bytes
    }
}
