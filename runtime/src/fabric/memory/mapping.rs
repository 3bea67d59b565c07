//! Pages from the kernel.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::{Ordering, fence};

use super::size_text;
use crate::reactor::check;

/// Mapped pages. They are always initialised, but others may change them, so this lends no slices.
pub(in crate::fabric) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping belongs to the process, and all access to it goes through raw pointers.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Zeroed pages of this process alone.
    pub(super) fn private(len: usize) -> io::Result<Self> {
        Self::map(len, true, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1)
    }

    /// Zeroed pages, and a file by which another process can map them. No process can change the
    /// file's size, which would make the others fault; nor write to it, unless `others_write`.
    pub(in crate::fabric) fn shared(len: usize, others_write: bool) -> io::Result<(Self, OwnedFd)> {
        let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
        // SAFETY: the name is a C string, and nothing else owns the new descriptor.
        let file =
            unsafe { OwnedFd::from_raw_fd(check(libc::memfd_create(c"rdma-kv".as_ptr(), flags))?) };
        let file = std::fs::File::from(file);
        file.set_len(len as u64)?;
        let file = OwnedFd::from(file);
        let mapping = Self::of_file(std::os::fd::AsFd::as_fd(&file), len, true)?;
        let writes = if others_write { 0 } else { libc::F_SEAL_FUTURE_WRITE };
        let seals = libc::F_SEAL_SHRINK | libc::F_SEAL_GROW | libc::F_SEAL_SEAL | writes;
        // SAFETY: this command takes an integer.
        check(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, seals) })?;
        Ok((mapping, file))
    }

    fn of_file(file: BorrowedFd<'_>, len: usize, writable: bool) -> io::Result<Self> {
        Self::map(len, writable, libc::MAP_SHARED, file.as_raw_fd())
    }

    fn map(len: usize, writable: bool, flags: libc::c_int, fd: libc::c_int) -> io::Result<Self> {
        let protection = libc::PROT_READ | if writable { libc::PROT_WRITE } else { 0 };
        // SAFETY: the kernel picks the address, so no existing memory is affected.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, fd, 0) };
        let Some(start) = NonNull::new(start).filter(|_| start != libc::MAP_FAILED) else {
            let error = io::Error::last_os_error();
            let message = format!("cannot map {}: {error}", size_text(len as u64));
            return Err(io::Error::new(error.kind(), message));
        };
        // After a fork, copy-on-write would leave a device with the child's pages.
        // SAFETY: the advice covers only the new mapping, and does not change its contents.
        unsafe { libc::madvise(start.as_ptr(), len, libc::MADV_DONTFORK) };
        Ok(Self { start: start.cast(), len })
    }

    pub(in crate::fabric) fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub(in crate::fabric) fn len(&self) -> usize {
        self.len
    }

    /// # Panics
    ///
    /// If the bytes are not all within the mapping.
    #[track_caller]
    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        let within = offset.checked_add(len).is_some_and(|end| end <= self.len);
        assert!(within, "{len} bytes at offset {offset} are not within {} bytes", self.len);
        self.start.as_ptr().wrapping_add(offset)
    }

    /// Copies bytes out. If another party is writing them, each is either old or new.
    #[track_caller]
    pub(in crate::fabric) fn read(&self, offset: usize, out: &mut [u8]) {
        let source = self.at(offset, out.len());
        // SAFETY: the bytes are mapped, and `out` is not among them since no slice of them exists.
        unsafe { ptr::copy_nonoverlapping(source, out.as_mut_ptr(), out.len()) };
        // Keeps the compiler from reading the source again in place of the copy.
        fence(Ordering::Acquire);
    }

    #[track_caller]
    pub(in crate::fabric) fn write(&self, offset: usize, bytes: &[u8]) {
        let target = self.at(offset, bytes.len());
        // SAFETY: as in `read`.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len()) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: these are our pages, and whoever points into them keeps `self` alive.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
