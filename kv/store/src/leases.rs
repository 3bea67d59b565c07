//! Keys that eviction spares for a short while, between a client's lookup and its load.
//!
//! A lease is on a name, in every database, and is known by that name's hash. It is taken and
//! honoured with the key's stripe locked, so the lock here comes after any stripe's.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Entry, Key, KeyHash};

/// The longest that one lease lasts.
pub const LONGEST_LEASE: Duration = Duration::from_secs(30);

/// The most keys with a lease, which bounds what eviction has to pass over.
const MAX_KEYS: usize = 64 << 10;

/// The longest name with a lease, since eviction has to hash the names that it meets.
const MAX_NAME: usize = 1 << 10;

#[derive(Default)]
pub(super) struct Leases {
    /// So that eviction takes no lock for this while nobody uses it.
    has_any: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    keys: HashMap<KeyHash, Lease>,
    bytes: usize,
    refused: u64,
}

#[derive(Clone, Copy)]
struct Lease {
    end: Instant,
    /// The bytes of its key.
    size: usize,
    /// 0 if several have taken it.
    holder: u64,
}

/// What leases hold.
#[derive(Clone, Copy, Debug)]
pub struct LeaseCount {
    /// The keys that have one, or had one a second ago.
    pub keys: usize,
    /// How many were not given, since too much had one already.
    pub refused: u64,
}

impl Leases {
    /// Leases cover at most half of `max_memory`, so that eviction still has a choice.
    pub(super) fn take(
        &self,
        key: Key<'_>,
        size: usize,
        (holder, until): (u64, Instant),
        max_memory: usize,
    ) {
        let state = &mut *self.state.lock();
        let known = state.keys.get(&key.hash).copied();
        let bytes = state.bytes - known.map_or(0, |it| it.size) + size;
        if (max_memory != 0 && bytes > max_memory / 2)
            || (known.is_none() && state.keys.len() == MAX_KEYS)
            || key.bytes.len() > MAX_NAME
        {
            state.refused += 1;
            return;
        }
        let end = known.map_or(until, |it| it.end.max(until));
        let holder = if known.is_none_or(|it| it.holder == holder) { holder } else { 0 };
        state.keys.insert(key.hash, Lease { end, size, holder });
        state.bytes = bytes;
        self.has_any.store(true, Relaxed);
    }

    /// It does not load the entry's name unless there are any.
    #[inline]
    pub(super) fn cover(&self, entry: &Entry) -> bool {
        self.has_any.load(Relaxed) && entry.key().len() <= MAX_NAME && {
            let hash = KeyHash::of(entry.key());
            let end = self.state.lock().keys.get(&hash).map(|it| it.end);
            end.is_some_and(|end| end > Instant::now())
        }
    }

    /// Forgets those that have ended.
    pub(super) fn prune(&self) {
        let now = Instant::now();
        self.retain(|lease| lease.end > now);
    }

    /// Ends those that one of `holders` has alone.
    pub(super) fn end(&self, holders: &HashSet<u64>) {
        self.retain(|lease| !holders.contains(&lease.holder));
    }

    fn retain(&self, keeps: impl Fn(&Lease) -> bool) {
        let state = &mut *self.state.lock();
        state.keys.retain(|_, lease| keeps(lease));
        state.bytes = state.keys.values().map(|lease| lease.size).sum();
        if state.keys.is_empty() {
            state.keys.shrink_to_fit();
            self.has_any.store(false, Relaxed);
        }
    }

    pub(super) fn count(&self) -> LeaseCount {
        let state = self.state.lock();
        LeaseCount { keys: state.keys.len(), refused: state.refused }
    }

    pub(super) fn reset_count(&self) {
        self.state.lock().refused = 0;
    }
}
