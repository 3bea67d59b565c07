//! Large values, shared between the store and the replies that are sending them.

use std::ops::Deref;
use std::sync::Arc;
use std::{fmt, mem, ptr};

use rdma_kv_runtime::fabric::Buffer;

use super::{footprint, reclaim};

/// From this size on, a value lives where a device can reach it. Below it, a copy costs less than
/// a work request of its own.
pub const MIN_REGISTERED: usize = 64 << 10;

/// A reference-counted string. Whoever holds a clone never sees it change.
#[derive(Clone)]
pub struct Blob(Memory);

#[derive(Clone)]
enum Memory {
    Heap(Arc<Heap>),
    /// Registered when a device first needs it, for local access only.
    Fabric(Arc<Buffer>),
}

struct Heap(Vec<u8>);

impl Blob {
    /// A copy of `bytes`.
    pub fn new(bytes: &[u8]) -> Self {
        Self::with_room(bytes, bytes.len())
    }

    fn with_room(bytes: &[u8], capacity: usize) -> Self {
        if capacity >= MIN_REGISTERED
            && let Ok(mut buffer) = Buffer::with_capacity(capacity)
        {
            buffer.extend_from_slice(bytes);
            return buffer.into();
        }
        let mut vector = Vec::with_capacity(capacity);
        vector.extend(bytes);
        Self(Memory::Heap(Arc::new(Heap(vector))))
    }

    /// Its memory, if that is of the kind that a device can send from.
    pub fn buffer(&self) -> Option<&Arc<Buffer>> {
        if let Memory::Fabric(buffer) = &self.0 { Some(buffer) } else { None }
    }

    pub(super) fn is_shared(&self) -> bool {
        match &self.0 {
            Memory::Heap(heap) => Arc::strong_count(heap) > 1,
            Memory::Fabric(buffer) => Arc::strong_count(buffer) > 1,
        }
    }

    /// A copy that shares nothing, with the same room to grow.
    pub(super) fn duplicate(&self) -> Self {
        Self::with_room(self, self.buffer().map_or(self.len(), |buffer| buffer.capacity()))
    }

    /// The one of `blobs` that `bytes` is, and not merely equals.
    pub(super) fn among<'a>(blobs: &'a [Self], bytes: &[u8]) -> Option<&'a Self> {
        blobs.iter().find(|blob| ptr::eq(&***blob, bytes))
    }

    pub(super) fn heap_size(&self) -> usize {
        const COUNTS: usize = 2 * size_of::<usize>();
        match &self.0 {
            Memory::Heap(heap) => {
                footprint(COUNTS + size_of::<Heap>()) + footprint(heap.0.capacity())
            }
            Memory::Fabric(buffer) => footprint(COUNTS + size_of::<Buffer>()) + buffer.capacity(),
        }
    }

    /// Copies `value` over this one, if it has the same length and nobody else holds it.
    pub(super) fn overwrite(&mut self, value: &[u8]) -> bool {
        self.len() == value.len()
            && self.resize(value.len()).map(|old| old.copy_from_slice(value)).is_some()
    }

    /// The value, padded with zeros to at least `len` bytes. It is copied if others hold it.
    pub(super) fn make_mut(&mut self, len: usize) -> &mut [u8] {
        let len = len.max(self.len());
        if self.resize(len).is_none() {
            // Enough that appending takes linear time, and wastes little.
            let spare = if len > self.len() { self.len() / 4 } else { 0 };
            *self = Self::with_room(self, len.max(self.len() + spare));
        }
        self.resize(len).expect("a new blob is not shared")
    }

    /// Fails if others hold it, or it has no room.
    fn resize(&mut self, len: usize) -> Option<&mut [u8]> {
        match &mut self.0 {
            Memory::Heap(heap) => {
                let Heap(bytes) = Arc::get_mut(heap).filter(|heap| len <= heap.0.capacity())?;
                bytes.resize(len, 0);
                Some(bytes)
            }
            Memory::Fabric(buffer) => {
                let buffer = Arc::get_mut(buffer).filter(|buffer| len <= buffer.capacity())?;
                buffer.resize(len);
                Some(buffer)
            }
        }
    }
}

impl From<Buffer> for Blob {
    fn from(buffer: Buffer) -> Self {
        Self(Memory::Fabric(Arc::new(buffer)))
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Memory::Heap(heap) => &heap.0,
            Memory::Fabric(buffer) => buffer,
        }
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Blob({} bytes)", self.len())
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        let len = self.0.capacity();
        reclaim::dispose(mem::take(&mut self.0), len);
    }
}
