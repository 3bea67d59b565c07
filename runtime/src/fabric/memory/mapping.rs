//! Pages from the kernel, and memory that belongs to others.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering, fence};
use std::time::Instant;

use parking_lot::Mutex;
use rustix::fs::{self, MemfdFlags, SealFlags};

use super::huge::{Advice, HUGE_PAGE, HugePages};
use super::size_text;
use crate::fabric::link::Gather;
use crate::fabric::usage;

/// The most that peers together can make this process map: half of the mappings that Linux allows
/// by default, and an eighth of the address space.
const PEER_MAPPINGS: usize = 32_768;
const PEER_BYTES: u64 = 1 << 44;

/// The largest single mapping of a peer's memory.
const LARGEST_OF_PEER: u64 = 1 << 34;

/// How many mappings of peers' memory there are, and their bytes.
static OF_PEERS: Mutex<(usize, u64)> = Mutex::new((0, 0));

static HUGE_PAGES: Mutex<HugePages> = Mutex::new(HugePages::new());

/// Mapped pages. They are always initialised, but others may change them, so this lends no slices.
pub(in crate::fabric) struct Mapping {
    start: NonNull<u8>,
    len: usize,
    origin: Origin,
}

/// Whose memory a mapping is.
pub(in crate::fabric) enum Origin {
    Own,
    Peer,
    /// The program's, which stays valid for as long as its `owner` lives.
    Lent {
        owner: Owner,
        is_writable: bool,
    },
    /// A device's, from this offset in a dma-buf. The CPU has no address for it.
    Device(OwnedFd, u64),
}

pub(in crate::fabric) type Owner = Arc<dyn Send + Sync>;

// SAFETY: a mapping belongs to the process, and all access to it goes through raw pointers.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Zeroed pages of this process alone.
    pub(super) fn private(len: usize) -> io::Result<Self> {
        let mapping = Self::map(len, true, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1)?;
        // Registering touches the pages on another thread, so with a device their speed matters less.
        let advice =
            if usage().pinned_bytes > 0 { Advice::Huge } else { HUGE_PAGES.lock().advise(len) };
        if advice != Advice::Small {
            // SAFETY: the advice covers only the new mapping, and does not change its contents.
            unsafe { libc::madvise(mapping.start.as_ptr().cast(), len, libc::MADV_HUGEPAGE) };
        }
        let first = mapping.start.addr().get().wrapping_neg() % HUGE_PAGE;
        if advice == Advice::Timed && first + HUGE_PAGE <= len {
            let started = Instant::now();
            mapping.write(first, &[0]);
            HUGE_PAGES.lock().timed(started.elapsed());
        }
        Ok(mapping)
    }

    /// Zeroed pages, and a file by which another process can map them. No process can change the
    /// file's size, which would make the others fault; nor write to it, unless `others_write`.
    pub(in crate::fabric) fn shared(len: usize, others_write: bool) -> io::Result<(Self, OwnedFd)> {
        let file = fs::memfd_create("rdma-kv", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, len as u64)?;
        let mapping = Self::map(len, true, libc::MAP_SHARED, file.as_raw_fd())?;
        let writes = if others_write { SealFlags::empty() } else { SealFlags::FUTURE_WRITE };
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL | writes)?;
        Ok((mapping, file))
    }

    /// Maps a file that a peer has sent, once it is sure that no access to `len` bytes can fault.
    pub(in crate::fabric) fn of_peer(
        file: &OwnedFd,
        len: usize,
        writable: bool,
    ) -> io::Result<Self> {
        let refuse = |kind, cause| {
            Err(io::Error::new(kind, format!("cannot map the peer's memory: {cause}")))
        };
        // The seal first: the size may change until then. Huge pages fault when they run out.
        if !fs::fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK))
            || fs::fstatfs(file)?.f_type as u64 != libc::TMPFS_MAGIC as u64
            || (fs::fstat(file)?.st_size as u64) < len as u64
        {
            return refuse(
                io::ErrorKind::InvalidData,
                "it is not a sealed memfd of the size stated",
            );
        }
        let (count, bytes) = &mut *OF_PEERS.lock();
        if len as u64 > LARGEST_OF_PEER {
            return refuse(io::ErrorKind::QuotaExceeded, "it is larger than 16 GiB");
        }
        if *count == PEER_MAPPINGS || *bytes + len as u64 > PEER_BYTES {
            return refuse(
                io::ErrorKind::QuotaExceeded,
                "peers have 32,768 mappings or 16 TiB here already",
            );
        }
        let mut mapping = Self::map(len, writable, libc::MAP_SHARED, file.as_raw_fd())?;
        (*count, *bytes, mapping.origin) = (*count + 1, *bytes + len as u64, Origin::Peer);
        Ok(mapping)
    }

    /// # Safety
    ///
    /// The bytes must stay readable, and writable if that is said, for as long as `owner` lives.
    pub(super) unsafe fn lent(
        start: NonNull<u8>,
        len: usize,
        owner: Owner,
        is_writable: bool,
    ) -> Self {
        Self { start, len, origin: Origin::Lent { owner, is_writable } }
    }

    pub(super) fn of_device(file: OwnedFd, offset: u64, len: usize) -> Self {
        Self { start: NonNull::dangling(), len, origin: Origin::Device(file, offset) }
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
        Ok(Self { start: start.cast(), len, origin: Origin::Own })
    }

    pub(in crate::fabric) fn origin(&self) -> &Origin {
        &self.origin
    }

    /// The address by which an RDMA device knows its first byte.
    pub(in crate::fabric) fn address(&self) -> u64 {
        match self.origin {
            Origin::Device(_, offset) => offset,
            _ => self.start.as_ptr().expose_provenance() as u64,
        }
    }

    pub(in crate::fabric) fn is_read_only(&self) -> bool {
        matches!(self.origin, Origin::Lent { is_writable: false, .. })
    }

    pub(in crate::fabric) fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub(in crate::fabric) fn len(&self) -> usize {
        self.len
    }

    /// # Panics
    ///
    /// If the bytes are not all within the mapping, or are a device's.
    #[track_caller]
    pub(super) fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(!matches!(self.origin, Origin::Device(..)), "the CPU cannot reach a dma-buf");
        let within = offset.checked_add(len).is_some_and(|end| end <= self.len);
        assert!(within, "{len} bytes at offset {offset} are not within {} bytes", self.len);
        self.start.as_ptr().wrapping_add(offset)
    }

    /// As [`at`](Self::at), and it also panics if the memory is read-only.
    #[track_caller]
    pub(super) fn at_mut(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(!self.is_read_only(), "the memory was lent for reading only");
        self.at(offset, len)
    }

    /// Copies bytes out. If another party is writing them, each is either old or new.
    #[track_caller]
    pub(in crate::fabric) fn read(&self, offset: usize, out: &mut [u8]) {
        let source = self.at(offset, out.len());
        // SAFETY: the bytes are mapped, and `out` is not among them since no slice of them exists.
        unsafe { copy_opaquely(source, out.as_mut_ptr(), out.len()) };
        // Keeps the compiler from reading the source again in place of the copy.
        fence(Ordering::Acquire);
    }

    #[track_caller]
    pub(in crate::fabric) fn write(&self, offset: usize, bytes: &[u8]) {
        let target = self.at_mut(offset, bytes.len());
        // SAFETY: as in `read`.
        unsafe { copy_opaquely(bytes.as_ptr(), target, bytes.len()) };
    }

    /// Copies in the next `count` bytes of `data`.
    pub(in crate::fabric) fn gather(&self, mut offset: usize, data: &mut Gather<'_>, count: usize) {
        data.take(count, |bytes| {
            self.write(offset, bytes);
            offset += bytes.len();
        });
    }

    /// # Panics
    ///
    /// If the word is not within the mapping, or is not aligned.
    pub(in crate::fabric) fn word(&self, offset: usize) -> &AtomicU64 {
        let word = self.at(offset, size_of::<u64>()).cast::<AtomicU64>();
        assert!(word.is_aligned());
        // SAFETY: it is mapped for as long as `self` lives, aligned, and valid whatever it holds.
        unsafe { &*word }
    }
}

/// Other threads, processes and devices may be at the same bytes. That is harmless to the machine
/// code of `memcpy`, as long as the compiler cannot see what is called and assume otherwise.
///
/// # Safety
///
/// Both ranges must be mapped, and must not overlap.
unsafe fn copy_opaquely(source: *const u8, target: *mut u8, len: usize) {
    type Memcpy =
        unsafe extern "C" fn(*mut libc::c_void, *const libc::c_void, usize) -> *mut libc::c_void;
    static MEMCPY: Memcpy = libc::memcpy;
    // SAFETY: a static can be read, and the caller vouches for the ranges.
    unsafe { ptr::read_volatile(&raw const MEMCPY)(target.cast(), source.cast(), len) };
}

impl Drop for Mapping {
    fn drop(&mut self) {
        match self.origin {
            Origin::Own => {}
            Origin::Peer => {
                let (count, bytes) = &mut *OF_PEERS.lock();
                (*count, *bytes) = (*count - 1, *bytes - self.len as u64);
            }
            Origin::Lent { .. } | Origin::Device(..) => return,
        }
        // SAFETY: these are our pages, and whoever points into them keeps `self` alive.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
