//! The page that the peer has to touch, in the same system call, before any memory that we have lent.
//!
//! It is a second mapping of the start of our inbox, at a random address. No other program has a page
//! there, so a call that is meant for us does nothing to one that has taken over our pid. And we can
//! take it away, which stops a peer that was frozen between its check of a grant and its copy.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::{io, ptr};

use libc::c_void;

use super::inbox::Inbox;

/// The kernel rounds it up to a page.
const LEN: usize = 4096;

/// From here to twice as far, neither Linux nor the common allocators map anything by themselves.
const LOWEST: u64 = 1 << 45;

pub(super) struct Guard {
    page: *mut c_void,
    is_shut: Cell<bool>,
}

impl Guard {
    pub(super) fn new(inbox: &Inbox) -> io::Result<Self> {
        let hint = (LOWEST + RandomState::new().hash_one(()) % LOWEST) & !0xffff;
        let (hint, flags) =
            (ptr::without_provenance_mut(hint as usize), libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: the address is only a hint, so no existing memory is affected.
        let page = mapped(unsafe { libc::mmap(hint, LEN, libc::PROT_NONE, flags, -1, 0) })?;
        let guard = Self { page, is_shut: Cell::new(false) };
        let (start, flags) = (inbox.word(0).as_ptr(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        // SAFETY: with an old size of 0 the inbox stays where it is, and only our own page is replaced.
        mapped(unsafe { libc::mremap(start.cast(), 0, LEN, flags, page) }).map(|_| guard)
    }

    pub(super) fn address(&self) -> u64 {
        self.page.addr() as u64
    }

    /// Fails every copy that the peer starts from now on, for good.
    pub(super) fn shut(&self) {
        if !self.is_shut.replace(true) {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
            // SAFETY: it replaces only our own page, which this process never touches.
            unsafe { libc::mmap(self.page, LEN, libc::PROT_NONE, flags, -1, 0) };
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        // A peer that is frozen may go on at any time, so the address must never be used again.
        if !self.is_shut.get() {
            // SAFETY: it is our own page, and nothing points into it.
            unsafe { libc::munmap(self.page, LEN) };
        }
    }
}

fn mapped(address: *mut c_void) -> io::Result<*mut c_void> {
    if address == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(address) }
}
