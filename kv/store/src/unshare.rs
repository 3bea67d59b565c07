//! Copying a large string that others hold too, away from the cores, so that it can be written in place.
//!
//! A string has to be in one piece for a device to read it. So unlike a collection it is copied
//! whole, if it is changed while a reply, a snapshot, the journal or another key has it.

use std::ptr;

use super::{Blob, Db, DbIndex, Entry, Key, Store};

/// A shorter string is copied in about a millisecond.
const MIN_LEN: usize = 4 << 20;

fn large_string(entry: &Entry) -> Option<&Blob> {
    entry.text().ok()?.blob.filter(|blob| blob.len() >= MIN_LEN)
}

impl Db<'_> {
    /// Whether changing the key's value in place would start with a long copy.
    pub fn needs_unsharing(&self, key: Key<'_>) -> bool {
        let capture = || self.view_shard(key).capture.as_ref();
        (self.view(key).and_then(large_string))
            .is_some_and(|blob| blob.is_shared() || capture().is_some_and(|it| it.awaits(key)))
    }
}

impl Store {
    /// Gives the key a copy of its string that nobody else holds. It blocks, with no stripe locked.
    /// No client can tell the copy from the original, so this is no write, and needs no admission.
    pub fn unshare(&self, index: DbIndex, key: Key<'_>) -> Option<()> {
        let (_turn, lock) = (self.unsharing.lock(), &self.stripes[key.hash.stripe()]);
        let shared = {
            let stripe = &mut *lock.lock();
            large_string(stripe.shards[index.get()].find(key)?.1)?;
            stripe.preserve(index, key, false, &self.arrears);
            large_string(stripe.shards[index.get()].find(key)?.1)
                .filter(|it| it.is_shared())?
                .clone()
        };
        let copy = shared.duplicate();

        let shard = &mut lock.lock().shards[index.get()];
        // While we hold the original it cannot change, so the same address means the same bytes.
        let is_unchanged = |entry| large_string(entry).is_some_and(|it| ptr::eq(&**it, &*shared));
        let ((at, _), before) = (shard.find(key).filter(|it| is_unchanged(it.1))?, shard.bytes());
        shard.modify(key.hash, at, |entry| {
            entry.replace(Entry::of_blob(key.bytes, copy, entry.deadline()));
        });
        self.memory.add(shard.bytes().cast_signed() - before.cast_signed());
        Some(())
    }
}
