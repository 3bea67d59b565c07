//! Memory for peers' operations.

use std::fmt;
use std::io;
use std::ops::{BitOr, Range};
use std::os::fd::OwnedFd;
use std::ptr;
use std::sync::Arc;

use super::{Mapping, Origin, Segment, Use};
use crate::fabric::{invalid, verbs};

/// What a peer may do with a [`Region`]. Combine them with `|`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access(u8);

impl Access {
    /// It may read.
    pub const READ: Self = Self(1);
    /// It may write.
    pub const WRITE: Self = Self(2);
    /// It may compare and swap, and fetch and add.
    pub const ATOMIC: Self = Self(4);

    /// Whether this allows all that `other` does.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub(in crate::fabric) fn bits(self) -> u8 {
        self.0
    }

    pub(in crate::fabric) fn from_bits(bits: u8) -> Self {
        Self(bits)
    }
}

impl BitOr for Access {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Memory that peers can be [granted](crate::fabric::QueuePair::grant) access to.
///
/// A peer may change it at any moment, so it is read and written by copying: check the copy, and it
/// stays as checked. Treat a grant as covering a whole region, because not every device enforces the
/// bounds of a part. Clones share the memory, on any core, and grants keep it alive.
#[derive(Clone)]
pub struct Region {
    pub(super) segment: Arc<Segment>,
    pub(super) backing: Backing,
    pub(super) access: Access,
}

#[derive(Clone)]
pub(super) enum Backing {
    /// Ours, which another process can map.
    File(Arc<OwnedFd>),
    /// Somebody else's, which is registered and granted as one.
    Foreign,
    /// The program's, which is registered and granted in these pieces of [`PIECE`] bytes.
    Pieces(Arc<[Arc<Segment>]>),
}

/// Every card takes a registration and a window of this size, though not of a whole cache pool.
pub(super) const PIECE: usize = 1 << 30;

impl Region {
    /// `len` zeros, starting on a page boundary. It holds one file descriptor.
    ///
    /// # Errors
    ///
    /// If `len` is 0, or there is no memory or descriptor.
    pub fn new(len: usize, access: Access) -> io::Result<Self> {
        Self::with_order(len, access, access != Access::READ)
    }

    /// As [`new`](Self::new), for bulk data. A card may then write it with relaxed ordering, which is
    /// much faster on some hosts. All bytes are still in place when a later message arrives, but two
    /// writes to the same bytes with no message between them may land in either order.
    pub fn relaxed(len: usize, access: Access) -> io::Result<Self> {
        Self::with_order(len, access, false)
    }

    fn with_order(len: usize, access: Access, is_ordered: bool) -> io::Result<Self> {
        check_len(len)?;
        let (mapping, file) = Mapping::shared(len, access != Access::READ)?;
        let segment = Segment::new(mapping, Use::Region { is_ordered });
        Ok(Self { segment, backing: Backing::File(Arc::new(file)), access })
    }

    /// Its length in bytes.
    #[expect(clippy::len_without_is_empty, reason = "it never is")]
    pub fn len(&self) -> usize {
        self.segment.mapping.len()
    }

    /// Its first byte, for a copy engine such as a GPU's. It is valid while any clone lives, and a
    /// peer with a grant may be using it. For a dma-buf it is null.
    pub fn as_ptr(&self) -> *mut u8 {
        match self.segment.mapping.origin() {
            Origin::Device(..) => ptr::null_mut(),
            _ => self.segment.mapping.start().as_ptr(),
        }
    }

    /// What a peer with a grant may do.
    pub fn access(&self) -> Access {
        self.access
    }

    /// Copies the bytes at `offset` to `out`.
    ///
    /// # Panics
    ///
    /// If they are not all within the region, or that is a dma-buf.
    #[track_caller]
    pub fn read(&self, offset: usize, out: &mut [u8]) {
        self.segment.mapping.read(offset, out);
    }

    /// Copies `bytes` to `offset`.
    ///
    /// # Panics
    ///
    /// If they do not all fit in the region, or that is a dma-buf or read-only memory of the program's.
    #[track_caller]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        self.segment.mapping.write(offset, bytes);
    }

    /// Pins and registers it now, rather than at its first grant, with the RDMA devices that the
    /// process is listening or connected on. It blocks. On a device without memory windows each grant
    /// registers the region for itself, so there this only checks that there is room.
    ///
    /// # Errors
    ///
    /// `OutOfMemory` if the locked-memory limit has no room for it.
    pub fn register(&self) -> io::Result<()> {
        match &self.backing {
            Backing::Pieces(pieces) => {
                pieces.iter().try_for_each(|it| verbs::register_everywhere(it))
            }
            _ => verbs::register_everywhere(&self.segment),
        }
    }

    /// Those of its pieces that cover `range`, with their offsets, if it is granted in pieces.
    pub(in crate::fabric) fn pieces(
        &self,
        range: &Range<usize>,
    ) -> Option<impl Iterator<Item = (usize, Self)> + use<'_>> {
        let Backing::Pieces(pieces) = &self.backing else { return None };
        let first = range.start.min(self.len() - 1) / PIECE;
        let last = (range.end.saturating_sub(1) / PIECE).max(first);
        Some((first..=last).map(|index| {
            let segment = pieces[index].clone();
            (index * PIECE, Self { segment, backing: Backing::Foreign, access: self.access })
        }))
    }

    /// What another process can map it by, unless it is somebody else's memory.
    pub(in crate::fabric) fn file(&self) -> Option<&Arc<OwnedFd>> {
        if let Backing::File(file) = &self.backing { Some(file) } else { None }
    }

    /// Whether this is the only way to see its bytes that the program has left.
    pub(in crate::fabric) fn is_last(&self) -> bool {
        self.file().is_some() && Arc::strong_count(&self.segment) == 1
    }

    pub(in crate::fabric) fn segment(&self) -> &Arc<Segment> {
        &self.segment
    }
}

pub(super) fn check_len(len: usize) -> io::Result<()> {
    if len == 0 { Err(invalid("a region cannot be empty".into())) } else { Ok(()) }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Region").field("len", &self.len()).field("access", &self.access).finish()
    }
}
