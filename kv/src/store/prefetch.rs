//! The CPU's prefetch hint.
//!
//! Invariant 1: a prefetch never faults and changes nothing that a program can observe, whatever
//! the address.

#![allow(unsafe_code)]

const CACHE_LINE: usize = 64;

/// A core has only so many loads in flight. The hardware prefetcher follows on from these.
const MOST: usize = 10 * CACHE_LINE;

/// Starts loading the `len` bytes at `start`, or the first of them.
#[inline]
pub(super) fn prefetch(start: *const u8, len: usize) {
    let last = len.saturating_sub(1).min(MOST);
    prefetch_line(start);
    prefetch_line(start.wrapping_add(last));
    if last >= 2 * CACHE_LINE {
        (CACHE_LINE..last).step_by(CACHE_LINE).for_each(|at| prefetch_line(start.wrapping_add(at)));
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
