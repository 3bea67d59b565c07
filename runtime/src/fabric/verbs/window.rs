//! Type 2 memory windows.
//!
//! On a card, allocating or freeing one is a firmware command that blocks, while binding and
//! invalidating are work requests like any other. So a window is made once, and bound many times.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use super::domain::{Domain, Mr, remote_flags};
use super::sys::{self, Plain, ibv_wr_opcode::*};
use crate::fabric::{Access, Remote};

/// The largest window that every device with windows takes.
pub(super) const PORTABLE_WINDOW: usize = 2 << 30;

/// Once bound, it opens a part of a region to the peer of one queue pair. While it is bound, it must
/// be dropped before that queue pair.
pub(super) struct Window {
    raw: NonNull<sys::ibv_mw>,
    target: Option<Target>,
    _domain: Arc<Domain>,
}

// SAFETY: any thread may use or free a window.
unsafe impl Send for Window {}

struct Target {
    mr: Arc<Mr>,
    remote: Remote,
    access: Access,
}

impl Window {
    /// It blocks.
    pub(super) fn new(domain: &Arc<Domain>) -> io::Result<Self> {
        // SAFETY: the domain lives, and so does its context, whose table of calls never changes.
        let raw = unsafe {
            let allocate = (*domain.context.raw()).ops.alloc_mw;
            let allocate = allocate.ok_or(io::ErrorKind::Unsupported)?;
            allocate(domain.raw(), sys::ibv_mw_type::IBV_MW_TYPE_2)
        };
        let raw = sys::created(raw, "allocate a memory window")?;
        Ok(Self { raw, target: None, _domain: domain.clone() })
    }

    /// Chooses what the next bind opens, and returns what the peer needs to reach that.
    pub(super) fn aim(&mut self, mr: Arc<Mr>, range: Range<usize>, access: Access) -> Remote {
        // SAFETY: invariant 1.
        let last = unsafe { self.raw.as_ref() }.rkey;
        let remote = Remote {
            addr: (mr.fields().addr.addr() + range.start) as u64,
            len: range.len() as u64,
            // Only the low byte is ours to choose. It changes, so that the last key opens nothing.
            key: last & !0xff | last.wrapping_add(1) & 0xff,
        };
        self.target = Some(Target { mr, remote, access });
        remote
    }

    /// Call it when its invalidation has completed.
    pub(super) fn clear(&mut self) {
        if let Some(target) = self.target.take() {
            // SAFETY: invariant 1. The library leaves it to us to keep this field up to date.
            unsafe { self.raw.as_mut() }.rkey = target.remote.key;
        }
    }

    pub(super) fn bind_request(&self) -> sys::ibv_send_wr {
        let Target { mr, remote, access } = self.target();
        let bind_info = sys::ibv_mw_bind_info {
            mr: mr.raw(),
            addr: remote.addr,
            length: remote.len,
            mw_access_flags: remote_flags(*access),
        };
        let mut request = sys::ibv_send_wr { opcode: IBV_WR_BIND_MW, ..Plain::zeroed() };
        request.bind_mw_tso_union.bind_mw =
            sys::bind_mw_t { mw: self.raw.as_ptr(), rkey: remote.key, bind_info };
        request
    }

    pub(super) fn invalidate_request(&self) -> sys::ibv_send_wr {
        let mut request = sys::ibv_send_wr { opcode: IBV_WR_LOCAL_INV, ..Plain::zeroed() };
        request.imm_data_invalidated_rkey_union.invalidated_rkey = self.target().remote.key;
        request
    }

    fn target(&self) -> &Target {
        self.target.as_ref().expect("a window is aimed before any request names it")
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2. A request that is in flight keeps `self` alive.
        unsafe { sys::ibv_dealloc_mw(self.raw.as_ptr()) };
    }
}

/// The parts of a region of `len` bytes that get a window each, so that `range` is covered.
///
/// Where one window cannot cover the region, they overlap by half. Then any range of up to half a
/// window lies within one of them.
pub(super) fn tiles(len: usize, range: Range<usize>, largest: usize) -> Vec<Range<usize>> {
    if len <= largest {
        return std::iter::once(0..len).collect();
    }
    let step = largest / 2;
    let first = range.start.min(len - 1) / step;
    let last = (range.end.saturating_sub(1) / step).max(first);
    (first..=last).map(|index| index * step..len.min(index * step + largest)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_of_half_a_window_lies_within_the_last_tile_that_starts_before_it() {
        const LARGEST: usize = 8;
        for len in 1..30 {
            for (start, end) in (0..=len).flat_map(|end| (0..=end).map(move |start| (start, end))) {
                let tiles = tiles(len, start..end, LARGEST);
                assert!(tiles.iter().all(|it| (1..=LARGEST).contains(&it.len()) && it.end <= len));
                for at in start..=end {
                    let tile = tiles.iter().rfind(|tile| tile.start <= at).unwrap();
                    assert!(tile.end >= end.min(at + LARGEST / 2), "{len} {start} {end} {at}");
                }
            }
        }
    }
}
