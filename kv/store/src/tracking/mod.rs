//! Which clients cache which keys, so that they can be told when those change.
//!
//! A [`Cache`] hears of a key either once after each time that it has read it, or whenever a key with
//! one of its prefixes changes. A read is noted before its stripe is unlocked, and a write looks for
//! readers before it unlocks. So no write can fall between a read and the note of it.

mod prefixes;
mod readers;

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

pub(crate) use self::prefixes::Broadcast;
use self::prefixes::Prefixes;
pub(crate) use self::readers::Readers;
use super::{DbIndex, Store, Tuning, reclaim};

/// The client that has made a change, or 0 if none has or it does not matter.
pub type Author = i64;

/// What a [`Cache`] has to forget.
#[derive(Clone, Copy)]
pub enum Stale<'a> {
    /// These keys, in whichever database.
    Keys(&'a [&'a [u8]]),
    /// All that it holds.
    Everything,
}

/// A client's copies of keys. It is called with stripes locked.
pub trait Cache: Send + Sync {
    /// Tells the client.
    fn forget(&self, stale: Stale<'_>);

    /// Whether it wants to hear of this author's changes.
    fn heeds(&self, author: Author) -> bool;

    /// Tells the client of those changes under one of its prefixes that it wants, and may know of.
    fn overhear(&self, changes: &[(&[u8], Change)]);
}

/// What one command or transaction has done to the keys of one name.
#[derive(Clone, Copy)]
pub struct Change {
    /// Who has made it.
    pub author: Author,
    /// A bit for each database.
    databases: u32,
}

impl Change {
    /// The databases that it was in.
    pub fn databases(self) -> impl Iterator<Item = DbIndex> {
        DbIndex::all().filter(move |index| self.databases >> index.get() & 1 != 0)
    }
}

/// The store's hold on a cache. One that has gone is dropped wherever it is next met.
pub type Reader = Weak<dyn Cache>;

fn address(reader: &Reader) -> usize {
    reader.as_ptr().addr()
}

/// What all stripes share of it.
#[derive(Default)]
pub struct Tracking {
    /// Whether `caches` has any. Otherwise a write looks no further.
    is_on: AtomicBool,
    has_prefixes: AtomicBool,
    /// By their addresses.
    caches: Mutex<HashMap<usize, Reader>>,
    prefixes: RwLock<Prefixes>,
    /// The totals of the stripes' [`Readers`].
    keys: AtomicUsize,
    reads: AtomicUsize,
    bytes: AtomicUsize,
}

/// How much is being tracked.
pub struct Totals {
    /// The clients that have tracking on.
    pub caches: usize,
    /// The keys that have been read since they last changed.
    pub keys: usize,
    /// The pairs of such a key and a client that has read it.
    pub reads: usize,
    /// The different prefixes.
    pub prefixes: usize,
    /// The memory that the keys take.
    pub bytes: usize,
}

impl Tracking {
    /// How much is being tracked.
    pub fn totals(&self) -> Totals {
        let (caches, prefixes) = (self.caches.lock().len(), self.prefixes.read().len());
        let [keys, reads, bytes] =
            [&self.keys, &self.reads, &self.bytes].map(|it| it.load(Relaxed));
        Totals { caches, keys, reads, prefixes, bytes }
    }

    #[inline(always)]
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(crate) fn has_prefixes(&self) -> bool {
        self.has_prefixes.load(Relaxed)
    }

    pub(crate) fn is_overfull(&self, tuning: &Tuning) -> bool {
        /// Long names and many readers use the table up sooner.
        const BYTES_PER_KEY: usize = 512;
        const LEAST_BYTES: usize = 1 << 20;
        let most = tuning.max_tracked;
        most != 0
            && (self.keys.load(Relaxed) > most
                || self.bytes.load(Relaxed) > most.saturating_mul(BYTES_PER_KEY).max(LEAST_BYTES))
    }

    pub(crate) fn tell_all(&self) {
        let caches = self.caches.lock();
        caches.values().filter_map(Weak::upgrade).for_each(|it| it.forget(Stale::Everything));
    }
}

impl Store {
    /// Has a cache hear of flushes, and lets it [track](crate::Db::track) keys.
    pub fn start_tracking(&self, reader: &Reader) {
        let caches = &mut *self.tracking.caches.lock();
        caches.insert(address(reader), reader.clone());
        self.tracking.is_on.store(true, Relaxed);
    }

    /// Has a cache hear of every change to a key that starts with `prefix`. Returns the one copy of
    /// that, which all such caches share.
    pub fn follow_prefix(&self, reader: &Reader, prefix: &[u8]) -> Arc<[u8]> {
        let prefixes = &mut *self.tracking.prefixes.write();
        self.tracking.has_prefixes.store(true, Relaxed);
        prefixes.add(prefix, reader, &self.memory)
    }

    /// Ends what [`Store::start_tracking`] and [`Store::follow_prefix`] began. No stripe may be locked.
    pub fn stop_tracking<'a>(&self, reader: &Reader, followed: impl Iterator<Item = &'a [u8]>) {
        let tracking = &self.tracking;
        for prefix in followed {
            let prefixes = &mut *tracking.prefixes.write();
            prefixes.remove(prefix, reader, &self.memory);
            tracking.has_prefixes.store(prefixes.len() > 0, Relaxed);
        }
        {
            let caches = &mut *tracking.caches.lock();
            caches.remove(&address(reader));
            tracking.is_on.store(!caches.is_empty(), Relaxed);
        }
        // Writes no longer look at the tables, so nothing else would ever empty them.
        for stripe in self.stripes.iter().take_while(|_| tracking.keys.load(Relaxed) > 0) {
            let stripe = &mut *stripe.lock();
            if tracking.is_on() {
                break;
            }
            self.discard_readers(stripe.readers.take());
        }
    }

    /// Has clients forget keys until the table is within its limit, or `budget` keys have gone.
    /// Returns whether it is. No stripe may be locked.
    pub fn trim_tracking(&self, tuning: &Tuning, budget: usize) -> bool {
        for stripe in self.stripes.iter().cycle().take(budget) {
            if !self.tracking.is_overfull(tuning) {
                return true;
            }
            stripe.lock().readers.iter_mut().for_each(|readers| _ = readers.evict(self));
        }
        false
    }

    pub(crate) fn discard_readers(&self, readers: Option<Box<Readers>>) {
        if let Some(readers) = readers {
            let bytes = readers.uncount(self);
            reclaim::dispose(readers, bytes);
        }
    }
}
