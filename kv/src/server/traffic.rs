//! Counts of requests and bytes, kept by each core and added up when asked for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) struct Traffic(Box<[CoreTraffic]>);

/// On cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct CoreTraffic {
    pub(crate) commands: Tally,
    pub(crate) reads: Tally,
    pub(crate) bytes_in: Tally,
    pub(crate) bytes_out: Tally,
}

/// Only its own core adds to it, so adding needs no atomic read-modify-write.
#[derive(Default)]
pub(crate) struct Tally(AtomicU64);

impl Traffic {
    pub(super) fn new(cores: usize) -> Self {
        Self((0..cores).map(|_| CoreTraffic::default()).collect())
    }

    pub(crate) fn core(&self, core: usize) -> &CoreTraffic {
        &self.0[core]
    }

    pub(crate) fn total(&self, tally: fn(&CoreTraffic) -> &Tally) -> u64 {
        self.0.iter().map(|core| tally(core).0.load(Relaxed)).sum()
    }
}

impl Tally {
    pub(crate) fn add(&self, count: usize) {
        self.0.store(self.0.load(Relaxed) + count as u64, Relaxed);
    }
}
