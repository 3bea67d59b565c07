//! Loading keys into the cache before the commands that need them.
//!
//! What a random key costs is less its cache misses than their address translation, which holds up
//! the CPU until it is done. Several translations overlap only if their instructions are close
//! together. So addresses are gathered for a few keys and then loaded in one burst, and the bursts
//! are spread among the commands, whose work overlaps with the misses.
//!
//! Invariant 1: a prefetch never faults and changes nothing that a program can observe, whatever
//! the address.

#![allow(unsafe_code)]

use std::ptr;

use super::table::HashTable;
use super::{DbIndex, KeyHash, Store, Tuning};

const CACHE_LINE: usize = 64;

/// Of one entry. The hardware prefetcher follows on from these.
const MOST_BYTES: usize = 10 * CACHE_LINE;

/// The keys of one burst: about as many as a CPU translates at once.
const BURST: usize = 8;

/// Memory that is about to be read. It is only an address, so it may outlive a lock.
#[derive(Clone, Copy)]
pub(super) struct Span {
    start: *const u8,
    len: usize,
}

/// What a search for a key reads next.
pub(super) struct Lead {
    pub(super) span: Span,
    /// Whether that is a further bucket, and not the key's entry.
    pub(super) is_bucket: bool,
}

/// How far the loading of a batch's keys has got. It is only a hint: a busy stripe is skipped.
pub struct Lookahead {
    index: DbIndex,
    /// How many keys it loads at most, and has loaded the buckets and the entries of.
    most: usize,
    buckets: usize,
    entries: usize,
    /// A bit for each key of the last burst that was not in its first bucket.
    chained: u32,
}

impl Lookahead {
    /// For one batch of requests in database `index`.
    pub fn new(tuning: &Tuning, index: DbIndex) -> Self {
        Self { index, most: tuning.prefetch, buckets: 0, entries: 0, chained: 0 }
    }

    /// Call it as `hashes` grows.
    #[inline]
    pub fn hashed(&mut self, store: &Store, hashes: &[KeyHash]) {
        // Another core may have had the stripe last.
        if let Some(hash) = hashes.last().filter(|_| hashes.len() <= self.most) {
            prefetch_line(ptr::from_ref(&store.stripes[hash.stripe()]).cast());
        }
        while self.buckets + BURST <= hashes.len().min(self.most) {
            self.load_buckets(store, &hashes[self.buckets..][..BURST]);
        }
    }

    /// Call it once `hashes` is complete.
    #[inline]
    pub fn seal(&mut self, store: &Store, hashes: &[KeyHash]) {
        self.hashed(store, hashes);
        // A lone key has nothing to overlap with.
        self.most = if hashes.len() > 1 { self.most.min(hashes.len()) } else { 0 };
        if self.buckets < self.most {
            self.load_buckets(store, &hashes[self.buckets..self.most]);
        }
    }

    /// Call it before the command whose keys end at `end`.
    #[inline]
    pub fn reach(&mut self, store: &Store, hashes: &[KeyHash], end: usize) {
        while self.entries < end + BURST && (self.entries < self.most || self.chained != 0) {
            self.load_entries(store, hashes);
        }
    }

    fn load_buckets(&mut self, store: &Store, hashes: &[KeyHash]) {
        let mut spans = [None; BURST];
        for (span, &hash) in spans.iter_mut().zip(hashes) {
            *span = self.peek(store, hash, |table| table.home_span(hash));
        }
        spans.iter().flatten().for_each(Span::prefetch);
        self.buckets += hashes.len();
    }

    fn load_entries(&mut self, store: &Store, hashes: &[KeyHash]) {
        while self.chained != 0 {
            let hash = hashes[self.entries - BURST + self.chained.trailing_zeros() as usize];
            self.chained &= self.chained - 1;
            self.peek(store, hash, |table| table.lead(hash, 1)).inspect(|it| it.span.prefetch());
        }
        let mut spans = [None; BURST];
        let next = hashes[..self.most].get(self.entries..).unwrap_or_default();
        for (n, (span, &hash)) in spans.iter_mut().zip(next).enumerate() {
            if let Some(lead) = self.peek(store, hash, |table| table.lead(hash, 0)) {
                self.chained |= u32::from(lead.is_bucket) << n;
                *span = Some(lead.span);
            }
        }
        spans.iter().flatten().for_each(Span::prefetch);
        self.entries += BURST;
    }

    #[inline(always)]
    fn peek<T>(
        &self,
        store: &Store,
        hash: KeyHash,
        look: impl FnOnce(&HashTable) -> Option<T>,
    ) -> Option<T> {
        look(store.stripes[hash.stripe()].try_lock()?.shards[self.index.get()].table())
    }
}

impl Span {
    #[inline]
    pub(super) fn new(start: *const u8, len: usize) -> Self {
        Self { start, len }
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        let skew = self.start.addr() % CACHE_LINE;
        let (first, end) = (self.start.wrapping_sub(skew), skew + self.len.min(MOST_BYTES));
        // Most take one line or two, for which there is no branch to mispredict.
        prefetch_line(first);
        prefetch_line(first.wrapping_add(end.saturating_sub(1)));
        let mut line = CACHE_LINE;
        while line + CACHE_LINE < end {
            prefetch_line(first.wrapping_add(line));
            line += CACHE_LINE;
        }
    }
}

#[cfg(target_arch = "x86_64")]
fn prefetch_line(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: invariant 1, and every x86-64 CPU has SSE.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

#[cfg(target_arch = "aarch64")]
fn prefetch_line(address: *const u8) {
    // SAFETY: invariant 1.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn prefetch_line(_address: *const u8) {}
