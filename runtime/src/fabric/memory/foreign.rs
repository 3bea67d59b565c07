//! Regions of memory that somebody else has allocated: the program, or a device.

#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::ptr::NonNull;
use std::sync::Arc;
use std::{io, slice};

use rustix::fs;

use super::region::{Backing, PIECE, check_len};
use super::{Access, Mapping, Origin, Owner, Region, Segment, Use};
use crate::fabric::invalid;

/// The file system that every dma-buf is on.
const DMA_BUF_MAGIC: u64 = 0x444d_4142;

/// Such memory is for bulk data, as in [`Region::relaxed`].
const BULK: Use = Use::Region { is_ordered: false };

impl Region {
    /// The program's own memory, at any address and of any length. Nothing is copied or moved, and
    /// a card may write to it as to a [`relaxed`](Self::relaxed) region.
    ///
    /// `owner` is dropped, on any thread, once no clone, grant or device holds the memory any more.
    ///
    /// It is registered in pieces of 1 GiB, so a range that crosses from one into the next has two
    /// [parts](crate::fabric::Grant::part). Over shm the kernel copies to and from it for the peer.
    /// That takes a peer of the same user in the same PID namespace, and allows no atomics: otherwise
    /// a grant fails as `Unsupported`. So it does over RDMA for pages that are mapped read-only, unless
    /// the connection is [isolated](crate::fabric::Options::isolated).
    ///
    /// ```
    /// use rdma_kv_runtime::fabric::{Access, Region};
    ///
    /// let mut pool = vec![0u8; 1 << 20];
    /// let (start, len) = (pool.as_mut_ptr(), pool.len());
    /// // SAFETY: the vector is moved in as the owner, so nothing else can reach or free its bytes.
    /// let region = unsafe { Region::from_raw_parts(start, len, Access::WRITE, pool)? };
    /// region.write(4096, b"hello");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If `start` is null or `len` is 0.
    ///
    /// # Safety
    ///
    /// Until `owner` is dropped, the bytes must stay mapped and initialised, and writable unless
    /// `access` is only [`READ`](Access::READ). No reference to any of them may exist while a peer or
    /// [`write`](Self::write) may change those, and no mutable one while they may be read.
    pub unsafe fn from_raw_parts(
        start: *mut u8,
        len: usize,
        access: Access,
        owner: impl Send + Sync + 'static,
    ) -> io::Result<Self> {
        check_len(len)?;
        let start = NonNull::new(start).ok_or_else(|| invalid("the address is null".into()))?;
        let owner: Owner = Arc::new(owner);
        let part = |offset: usize, len: usize| {
            // SAFETY: it is within the bytes that the caller vouches for.
            let mapping = unsafe {
                Mapping::lent(start.add(offset), len, owner.clone(), access != Access::READ)
            };
            Segment::new(mapping, BULK)
        };
        let pieces = (0..len).step_by(PIECE).map(|offset| part(offset, PIECE.min(len - offset)));
        let backing =
            if len > PIECE { Backing::Pieces(pieces.collect()) } else { Backing::Foreign };
        Ok(Self { segment: part(0, len), backing, access })
    }

    /// `len` bytes from `offset` on in a dma-buf, which is how a GPU's driver exports its memory.
    /// This has not been run on a GPU.
    ///
    /// Only an RDMA device can reach it: not the CPU, and no peer over shm. No memory window can be
    /// bound to it, so each grant registers it anew, and another peer of this process that guesses
    /// the key can use it, unless the connection is [isolated](crate::fabric::Options::isolated).
    ///
    /// # Errors
    ///
    /// `InvalidInput` if `file` is no dma-buf, or the bytes are not all within it. A device that
    /// cannot use dma-bufs says so at the first grant, as `Unsupported`.
    pub fn from_dma_buf(
        file: OwnedFd,
        offset: u64,
        len: usize,
        access: Access,
    ) -> io::Result<Self> {
        check_len(len)?;
        if fs::fstatfs(&file)?.f_type as u64 != DMA_BUF_MAGIC {
            return Err(invalid("the descriptor is not a dma-buf".into()));
        }
        let size = fs::seek(&file, fs::SeekFrom::End(0))?;
        if offset.checked_add(len as u64).is_none_or(|end| end > size) {
            let cause =
                format!("{len} bytes at offset {offset} are not within a dma-buf of {size}");
            return Err(invalid(cause));
        }
        let segment = Segment::new(Mapping::of_device(file, offset, len), BULK);
        Ok(Self { segment, backing: Backing::Foreign, access })
    }
}

/// What the client needs of a region.
///
/// Others may be at the bytes of the slices here, so those are only for handing to a copy or to the
/// kernel. They panic as [`Region::read`] and [`Region::write`] do.
pub trait RegionExt {
    /// The same for its clones, and for no other region while one of them lives.
    fn id(&self) -> usize;

    /// Whether it is memory that somebody else has allocated.
    fn is_foreign(&self) -> bool;

    /// Whether it is a device's memory, which the CPU cannot copy.
    fn is_dma_buf(&self) -> bool;

    /// Some of its bytes, to send.
    fn view(&self, range: Range<usize>) -> impl AsRef<[u8]> + Send + 'static;

    /// Has `fill` receive into some of its bytes.
    fn fill<R>(&self, range: Range<usize>, fill: impl FnOnce(&mut [u8]) -> R) -> R;
}

impl RegionExt for Region {
    fn id(&self) -> usize {
        Arc::as_ptr(&self.segment).addr()
    }

    fn is_foreign(&self) -> bool {
        self.file().is_none()
    }

    fn is_dma_buf(&self) -> bool {
        matches!(self.segment.mapping.origin(), Origin::Device(..))
    }

    fn view(&self, range: Range<usize>) -> impl AsRef<[u8]> + Send + 'static {
        View(self.segment.clone(), range)
    }

    fn fill<R>(&self, range: Range<usize>, fill: impl FnOnce(&mut [u8]) -> R) -> R {
        let start = self.segment.mapping.at_mut(range.start, range.len());
        // SAFETY: the bytes are mapped and writable, and the slice is only copied into.
        fill(unsafe { slice::from_raw_parts_mut(start, range.len()) })
    }
}

struct View(Arc<Segment>, Range<usize>);

impl AsRef<[u8]> for View {
    fn as_ref(&self) -> &[u8] {
        let Self(segment, range) = self;
        // SAFETY: the bytes are mapped while `self` lives, and the slice is only copied from.
        unsafe { slice::from_raw_parts(segment.mapping.at(range.start, range.len()), range.len()) }
    }
}
