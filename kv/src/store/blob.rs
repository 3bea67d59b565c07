//! Large values, shared between the store and the replies that are sending them.

use std::ops::Deref;
use std::sync::Arc;
use std::{fmt, mem};

use super::{footprint, reclaim};

/// A reference-counted string. Whoever holds a clone never sees it change.
#[derive(Clone)]
pub(crate) struct Blob(Arc<Contents>);

#[derive(Clone)]
struct Contents(Vec<u8>);

impl Blob {
    pub(super) fn new(bytes: &[u8]) -> Self {
        Self(Arc::new(Contents(bytes.into())))
    }

    pub(super) fn from_vec(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Contents(bytes)))
    }

    pub(super) fn heap_size(&self) -> usize {
        footprint(2 * size_of::<usize>() + size_of::<Contents>()) + footprint(self.0.0.capacity())
    }

    /// Copies `value` over this one, if it has the same length and nobody else holds it.
    pub(super) fn overwrite(&mut self, value: &[u8]) -> bool {
        let fitting = Arc::get_mut(&mut self.0).filter(|old| old.0.len() == value.len());
        fitting.map(|old| old.0.copy_from_slice(value)).is_some()
    }

    /// The value, padded with zeros to at least `len` bytes. It is copied if others hold it.
    pub(super) fn make_mut(&mut self, len: usize) -> &mut [u8] {
        let bytes = &mut Arc::make_mut(&mut self.0).0;
        if len > bytes.capacity() {
            // Enough that appending takes linear time, and wastes little.
            bytes.reserve_exact(len.max(bytes.len() + bytes.len() / 4) - bytes.len());
        }
        bytes.resize(len.max(bytes.len()), 0);
        bytes
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0.0
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Blob({} bytes)", self.len())
    }
}

impl Drop for Contents {
    fn drop(&mut self) {
        let len = self.0.capacity();
        reclaim::dispose(mem::take(&mut self.0), len);
    }
}
