//! Counting which way values have gone.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The bytes of the values that a client's direct calls and batches have moved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Those that the server itself has read from or written to the caller's memory. Over RDMA this
    /// process has not copied them, and over shared memory the server has, once.
    pub direct_bytes: u64,
    /// Those that were copied through the stream.
    pub copied_bytes: u64,
}

impl Traffic {
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            direct_bytes: self.direct_bytes + other.direct_bytes,
            copied_bytes: self.copied_bytes + other.copied_bytes,
        }
    }
}

#[derive(Default)]
pub(super) struct Meter {
    direct: AtomicU64,
    copied: AtomicU64,
}

impl Meter {
    pub(super) fn count(&self, is_direct: bool, bytes: usize) {
        (if is_direct { &self.direct } else { &self.copied }).fetch_add(bytes as u64, Relaxed);
    }

    pub(super) fn read(&self) -> Traffic {
        Traffic { direct_bytes: self.direct.load(Relaxed), copied_bytes: self.copied.load(Relaxed) }
    }
}
