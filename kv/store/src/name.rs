//! A key or a member in an allocation of its own.

use std::ops::Deref;
use std::sync::Arc;

use super::collections::arc_footprint;
use super::footprint;

/// From this length on, clones share the bytes. A write to a shared collection clones hundreds.
const MIN_SHARED: usize = 1 << 10;

#[derive(Clone)]
pub(super) enum Name {
    Owned(Box<[u8]>),
    /// Behind a thin pointer, so that a name is no larger than a box.
    Shared(Arc<Box<[u8]>>),
}

const _: () = assert!(size_of::<Name>() == size_of::<Box<[u8]>>());

impl Name {
    pub(super) fn new(bytes: &[u8]) -> Self {
        if bytes.len() < MIN_SHARED {
            Self::Owned(bytes.into())
        } else {
            Self::Shared(Arc::new(bytes.into()))
        }
    }

    pub(super) fn heap_size(&self) -> usize {
        let counts = if let Self::Shared(_) = self { arc_footprint::<Box<[u8]>>() } else { 0 };
        counts + footprint(self.len())
    }
}

impl Deref for Name {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}
