//! Noting who caches a key, and telling them when it changes.

use super::Db;
use crate::Key;
use crate::tracking::{Author, Reader};

impl Db<'_> {
    /// Has a cache hear of the next change to a locked key. If the table is full, other caches first
    /// lose other keys.
    pub fn track(&mut self, key: Key<'_>, reader: &Reader) {
        let readers = self.guards.get(key.hash.stripe()).readers.get_or_insert_default();
        readers.add(key.bytes, reader, self.store);
        while self.store.tracking.is_overfull(self.tuning) && readers.evict(self.store) {}
    }

    /// Tells those who cache `key` that it has changed, by the command or else by itself.
    #[inline(always)]
    pub(super) fn invalidate(&mut self, key: Key<'_>, is_commanded: bool) {
        if self.store.tracking.is_on() {
            self.tell_caches(key, if is_commanded { self.author } else { 0 });
        }
    }

    #[cold]
    fn tell_caches(&mut self, key: Key<'_>, author: Author) {
        let store = self.store;
        if let Some(readers) = &mut self.guards.get(key.hash.stripe()).readers {
            readers.invalidate(key.bytes, author, store);
        }
        if store.tracking.has_prefixes() {
            let index = self.index;
            self.news().broadcast.add(key.bytes, index, author);
        }
    }

    /// Every stripe is locked.
    pub(super) fn invalidate_all(&mut self) {
        self.store.tracking.tell_all();
        self.guards.iter().for_each(|stripe| self.store.discard_readers(stripe.readers.take()));
    }
}
