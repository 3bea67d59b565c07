//! Memory for one's own operations.
//!
//! Invariants:
//!
//! 1. A buffer is the only owner of its slot, which is mapped, and so initialised.
//! 2. `len` is at most the slot's size.
//! 3. While a device writes to a buffer, the operation owns it and makes no slice of those bytes.
//!    While one reads from it, the operation owns it or holds an `Arc` of it.
//! 4. A [sink](Use::Sink) never leaves the fabric, which makes no slice of it.

#![allow(unsafe_code)]

use std::fmt;
use std::io;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::slice;
use std::sync::Arc;

use super::pool::{self, Slot};
use super::{Segment, Use};
use crate::fabric::invalid;

/// Bytes that a device can send from and read into: a `Vec<u8>` of fixed capacity, up to 2 GiB.
///
/// A buffer works with any queue pair, on any core. No peer can reach it. Its memory comes from a
/// pool, and is registered the first time that a device needs it, so making one is usually cheap.
pub struct Buffer {
    slot: ManuallyDrop<Slot>,
    len: usize,
}

impl Buffer {
    /// An empty buffer with room for at least `capacity` bytes.
    ///
    /// # Errors
    ///
    /// If that is over 2 GiB, or there is no memory.
    pub fn with_capacity(capacity: usize) -> io::Result<Self> {
        Ok(Self { slot: ManuallyDrop::new(pool::take(capacity)?), len: 0 })
    }

    /// `count` empty buffers that share a segment with each other, and not with the pool.
    pub(in crate::fabric) fn private(
        capacity: usize,
        count: usize,
        role: Use,
    ) -> io::Result<Vec<Self>> {
        let slots = pool::private(capacity, count, role)?;
        Ok(slots.map(|slot| Self { slot: ManuallyDrop::new(slot), len: 0 }).collect())
    }

    /// A buffer of `len` zeros. It fails as [`with_capacity`](Self::with_capacity) does.
    pub fn zeroed(len: usize) -> io::Result<Self> {
        let mut buffer = Self::with_capacity(len)?;
        buffer.resize(len);
        Ok(buffer)
    }

    /// A copy of `bytes`. It fails as [`with_capacity`](Self::with_capacity) does.
    pub fn copy_of(bytes: &[u8]) -> io::Result<Self> {
        let mut buffer = Self::with_capacity(bytes.len())?;
        buffer.extend_from_slice(bytes);
        Ok(buffer)
    }

    /// The most bytes that it can hold.
    pub fn capacity(&self) -> usize {
        self.slot.size
    }

    /// Empties it.
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Cuts it to `len` bytes, or pads it to them with zeros.
    ///
    /// # Panics
    ///
    /// If `len` is over the capacity.
    #[track_caller]
    pub fn resize(&mut self, len: usize) {
        let kept = self.len.min(len);
        self.set_len(len)[kept..].fill(0);
    }

    /// Appends `bytes`.
    ///
    /// # Panics
    ///
    /// If they do not fit in the capacity.
    #[track_caller]
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        let end = self.len;
        self.set_len(end + bytes.len())[end..].copy_from_slice(bytes);
    }

    /// The room after its bytes, to fill and then [claim](Self::advance). It holds whatever this
    /// process last left in that memory.
    pub fn spare_capacity_mut(&mut self) -> &mut [u8] {
        // SAFETY: invariants 1 to 4, and `self` is borrowed mutably.
        unsafe { &mut slice::from_raw_parts_mut(self.start(), self.capacity())[self.len..] }
    }

    /// Makes the first `count` bytes of its [spare capacity](Self::spare_capacity_mut) its own.
    ///
    /// # Panics
    ///
    /// If there are not that many.
    #[track_caller]
    pub fn advance(&mut self, count: usize) {
        self.set_len(self.len.saturating_add(count));
    }

    /// Grows by the length of a read that will overwrite whatever the slot's last user left there.
    pub(in crate::fabric) fn expect(&mut self, len: u64) -> io::Result<()> {
        let capacity = self.capacity() - self.len;
        if len > capacity as u64 {
            return Err(invalid(format!("cannot read {len} bytes into a capacity of {capacity}")));
        }
        self.len += len as usize;
        Ok(())
    }

    #[track_caller]
    fn set_len(&mut self, len: usize) -> &mut [u8] {
        assert!(len <= self.capacity(), "{len} bytes exceed a capacity of {}", self.capacity());
        self.len = len;
        self
    }

    pub(in crate::fabric) fn segment(&self) -> &Arc<Segment> {
        &self.slot.segment
    }

    /// Its length, found without making a slice.
    pub(in crate::fabric) fn filled(&self) -> usize {
        self.len
    }

    /// The address of its first byte, for a device.
    pub(in crate::fabric) fn address(&self) -> u64 {
        self.start().expose_provenance() as u64
    }

    /// Copies out bytes that a device has finished with, while it still works on others.
    pub(in crate::fabric) fn read_part(&self, offset: usize, out: &mut [u8]) {
        assert!(offset + out.len() <= self.capacity());
        self.slot.segment.mapping.read(self.slot.offset + offset, out);
    }

    fn start(&self) -> *mut u8 {
        self.slot.segment.mapping.start().as_ptr().wrapping_add(self.slot.offset)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: invariants 1 to 4.
        unsafe { slice::from_raw_parts(self.start(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: invariants 1 to 4, and `self` is borrowed mutably.
        unsafe { slice::from_raw_parts_mut(self.start(), self.len) }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        pool::give_back(unsafe { ManuallyDrop::take(&mut self.slot) });
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffer")
            .field("len", &self.len)
            .field("capacity", &self.capacity())
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_slot_shows_nothing_of_its_last_user() {
        drop(Buffer::copy_of(&[0xff; 3000]).unwrap());
        let mut buffer = Buffer::with_capacity(3000).unwrap();
        buffer.extend_from_slice(b"ab");
        buffer.resize(3000);
        assert_eq!(&buffer[..2], b"ab");
        assert!(buffer[2..].iter().all(|&byte| byte == 0));
    }

    #[test]
    fn an_absurd_capacity_is_an_error() {
        let error = Buffer::with_capacity(usize::MAX).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidInput);
    }
}
