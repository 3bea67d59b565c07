//! A run of buckets in one allocation, which a table either owns or shares with its clones.

use std::ops::Deref;
use std::sync::Arc;

use super::Bucket;

/// The size of a whole segment, in buckets: one page, since the allocator pads a larger aligned block
/// by a quarter.
const PAGE: usize = 32;

pub(crate) trait Segment: Deref<Target = [Bucket]> + From<Vec<Bucket>> {
    /// The room, in buckets, that its allocation has for something else.
    const HEADER: usize;

    /// The most buckets in one.
    const LEN: usize = PAGE - Self::HEADER;

    fn edit(&mut self) -> &mut [Bucket];
}

pub(crate) type Owned = Box<[Bucket]>;

impl Segment for Owned {
    const HEADER: usize = 0;

    #[inline(always)]
    fn edit(&mut self) -> &mut [Bucket] {
        self
    }
}

/// A write copies the one segment that it touches, if a clone of the table has that too.
pub(crate) type Shared = Arc<[Bucket]>;

impl Segment for Shared {
    /// The counts, padded to a bucket's alignment.
    const HEADER: usize = 1;

    #[inline]
    fn edit(&mut self) -> &mut [Bucket] {
        Arc::make_mut(self)
    }
}
