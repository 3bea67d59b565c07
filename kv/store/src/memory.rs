//! The count of the memory in use, which `maxmemory` limits.

use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::stripe::{STRIPES, StripeLock};

/// A total that many add to. Each keeps small changes to itself, so that cores rarely meet here.
#[repr(align(128))]
pub struct Meter(AtomicIsize);

impl Meter {
    pub(super) fn new() -> Self {
        Self(AtomicIsize::new((STRIPES * size_of::<StripeLock>()).cast_signed()))
    }

    /// Counts memory that has been taken, or given back if `bytes` is negative.
    pub fn add(&self, bytes: isize) {
        self.0.fetch_add(bytes, Relaxed);
    }

    /// Adds to `unreported`, and passes that on once it matters to a limit of `max_memory`.
    #[inline]
    pub(super) fn add_lazily(&self, unreported: &mut isize, bytes: isize, max_memory: usize) {
        const MOST_UNREPORTED: usize = 64 << 10;
        *unreported += bytes;
        // All stripes together are then within 0.1 % of the limit. No limit wraps to a huge one.
        if unreported.unsigned_abs()
            > (max_memory.wrapping_sub(1) / STRIPES / 1024).min(MOST_UNREPORTED)
        {
            self.add(std::mem::take(unreported));
        }
    }

    /// The total, without the small changes that stripes have yet to report.
    #[inline]
    pub fn get(&self) -> usize {
        self.0.load(Relaxed).max(0).cast_unsigned()
    }
}

impl Store {
    /// The memory in use, exactly.
    pub fn settle_memory(&self) -> usize {
        for stripe in &self.stripes {
            self.memory.add(std::mem::take(&mut stripe.lock().unreported));
        }
        self.memory.get()
    }
}
