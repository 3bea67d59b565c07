//! Large values, shared between the store and the replies that are sending them.

use std::mem;
use std::ops::Deref;

use bytes::{Bytes, BytesMut};

use super::reclaim;

/// A reference-counted string. Whoever holds a clone never sees it change.
#[derive(Clone)]
pub(crate) struct Blob(Bytes);

impl Blob {
    pub(super) fn new(bytes: &[u8]) -> Self {
        Self::from_buffer(BytesMut::from(bytes))
    }

    fn from_buffer(mut buffer: BytesMut) -> Self {
        // Splitting allocates the reference count now, rather than in some later GET.
        Self(buffer.split().freeze())
    }

    /// Copies `value` over this one, if it has the same length and nobody else holds it.
    pub(super) fn overwrite(&mut self, value: &[u8]) -> bool {
        let fits = self.len() == value.len() && self.0.is_unique();
        if fits {
            self.edit(|buffer| buffer.copy_from_slice(value));
        }
        fits
    }

    /// Changes the value: in place if nobody else holds it, and otherwise in a copy.
    pub(super) fn edit(&mut self, change: impl FnOnce(&mut BytesMut)) {
        let mut buffer = BytesMut::from(mem::take(&mut self.0));
        change(&mut buffer);
        self.0 = buffer.freeze();
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        if self.0.is_unique() {
            let len = self.len();
            reclaim::dispose(mem::take(&mut self.0), len);
        }
    }
}
