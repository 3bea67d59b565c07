//! One key with its value and deadline.
//!
//! A small entry is *packed*: one allocation that holds the key, the value, and the deadline if
//! there is one. It has no header. The lengths sit beside the pointer, in the table, because a
//! header would push common sizes such as 16 + 16 bytes into the allocator's next size class.
//! Any other entry is *boxed*.
//!
//! Invariants:
//!
//! 1. If `shape` is [`BOXED`], `ptr` came from a `Box<Boxed>`.
//! 2. Otherwise `ptr` came from a `Box<[u8]>` of [`Entry::packed_len`] bytes.
//! 3. The entry is the only owner of that box, and its three fields never change.

#![allow(unsafe_code)]

use std::ptr::NonNull;

use super::prefetch::prefetch;
use super::{Blob, Timestamp};

/// The longest packed value. Beyond it, sharing a value with a reply beats copying it.
const MAX_PACKED_VALUE: usize = 16 * 1024 - 1;

const HAS_DEADLINE: u16 = 1 << 15;
const BOXED: u16 = u16::MAX;

/// A key, its value and its deadline.
#[repr(C, packed)]
pub(crate) struct Entry {
    ptr: NonNull<u8>,
    key_len: u8,
    /// [`BOXED`], or the value's length, with [`HAS_DEADLINE`] if a deadline follows the value.
    shape: u16,
}

// SAFETY: invariant 3: an entry is a box of bytes or of `Boxed`, and both are `Send`.
unsafe impl Send for Entry {}

struct Boxed {
    key: Box<[u8]>,
    value: Blob,
    deadline: Option<Timestamp>,
}

enum View<'a> {
    Packed { key: &'a [u8], value: &'a [u8], deadline: &'a [u8] },
    Boxed(&'a Boxed),
}

enum ViewMut<'a> {
    Packed { value: &'a mut [u8], deadline: &'a mut [u8] },
    Boxed(&'a mut Boxed),
}

impl Entry {
    pub(super) fn new(key: &[u8], value: &[u8], deadline: Option<Timestamp>) -> Self {
        let (Ok(key_len), ..=MAX_PACKED_VALUE) = (u8::try_from(key.len()), value.len()) else {
            return Self::boxed(Boxed { key: key.into(), value: Blob::new(value), deadline });
        };
        let deadline = deadline.map(|at| at.0.to_ne_bytes());
        let (trailer, flag) = deadline.as_ref().map_or((&[][..], 0), |at| (at, HAS_DEADLINE));
        let bytes = Box::leak([key, value, trailer].concat().into_boxed_slice());
        Self { ptr: NonNull::from(bytes).cast(), key_len, shape: value.len() as u16 | flag }
    }

    fn boxed(boxed: Boxed) -> Self {
        Self { ptr: NonNull::from(Box::leak(Box::new(boxed))).cast(), key_len: 0, shape: BOXED }
    }

    pub(super) fn key(&self) -> &[u8] {
        match self.view() {
            View::Packed { key, .. } => key,
            View::Boxed(boxed) => &boxed.key,
        }
    }

    pub(crate) fn value(&self) -> &[u8] {
        match self.view() {
            View::Packed { value, .. } => value,
            View::Boxed(boxed) => &boxed.value,
        }
    }

    /// The value, if it is large enough to be shared rather than copied.
    pub(crate) fn large_value(&self) -> Option<&Blob> {
        match self.view() {
            View::Boxed(Boxed { value, .. }) if value.len() > MAX_PACKED_VALUE => Some(value),
            _ => None,
        }
    }

    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        match self.view() {
            View::Packed { deadline, .. } => {
                deadline.try_into().ok().map(|bytes| Timestamp(i64::from_ne_bytes(bytes)))
            }
            View::Boxed(boxed) => boxed.deadline,
        }
    }

    /// The bytes that the entry asked the allocator for.
    pub(super) fn size(&self) -> usize {
        match self.view() {
            View::Packed { .. } => self.packed_len(),
            View::Boxed(boxed) => size_of::<Boxed>() + boxed.key.len() + boxed.value.len(),
        }
    }

    pub(super) fn prefetch(&self) {
        let len = if self.shape == BOXED { size_of::<Boxed>() } else { self.packed_len() };
        prefetch(self.ptr.as_ptr(), len);
    }

    /// Replaces the value and the deadline, in the same allocation if they fit it exactly.
    pub(super) fn assign(&mut self, value: &[u8], deadline: Option<Timestamp>) {
        let in_place = self.try_set_deadline(deadline)
            && match self.view_mut() {
                ViewMut::Packed { value: old, .. } if old.len() == value.len() => {
                    old.copy_from_slice(value);
                    true
                }
                ViewMut::Packed { .. } => false,
                ViewMut::Boxed(boxed) => boxed.value.overwrite(value),
            };
        if !in_place {
            *self = Self::new(self.key(), value, deadline);
        }
    }

    pub(super) fn set_deadline(&mut self, deadline: Option<Timestamp>) {
        if !self.try_set_deadline(deadline) {
            *self = Self::new(self.key(), self.value(), deadline);
        }
    }

    /// Fails if a packed entry would have to gain or lose its trailer.
    fn try_set_deadline(&mut self, new: Option<Timestamp>) -> bool {
        match (self.view_mut(), new) {
            (ViewMut::Boxed(boxed), _) => boxed.deadline = new,
            (ViewMut::Packed { deadline, .. }, None) => return deadline.is_empty(),
            (ViewMut::Packed { deadline: [], .. }, Some(_)) => return false,
            (ViewMut::Packed { deadline, .. }, Some(at)) => {
                deadline.copy_from_slice(&at.0.to_ne_bytes());
            }
        }
        true
    }

    /// Writes `bytes` into the value at `offset`, padding a shorter value with zeros first.
    pub(super) fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        match self.view_mut() {
            ViewMut::Boxed(boxed) => boxed.value.edit(|value| {
                value.resize(end.max(value.len()), 0);
                value[offset..end].copy_from_slice(bytes);
            }),
            ViewMut::Packed { value, .. } if end <= value.len() => {
                value[offset..end].copy_from_slice(bytes);
            }
            ViewMut::Packed { .. } => {
                *self = self.grown_to(end);
                self.write_at(offset, bytes);
            }
        }
    }

    /// A copy that has room for a value of `len` bytes, or that can grow in place.
    fn grown_to(&self, len: usize) -> Self {
        let (key, deadline) = (self.key(), self.deadline());
        if len > MAX_PACKED_VALUE {
            return Self::boxed(Boxed {
                key: key.into(),
                value: Blob::new(self.value()),
                deadline,
            });
        }
        let mut padded = vec![0; len];
        padded[..self.value().len()].copy_from_slice(self.value());
        Self::new(key, &padded, deadline)
    }

    fn packed_value_len(&self) -> usize {
        usize::from(self.shape & !HAS_DEADLINE)
    }

    fn packed_len(&self) -> usize {
        let trailer = if self.shape & HAS_DEADLINE == 0 { 0 } else { size_of::<i64>() };
        usize::from(self.key_len) + self.packed_value_len() + trailer
    }

    fn packed_bytes(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.ptr, self.packed_len())
    }

    fn view(&self) -> View<'_> {
        if self.shape == BOXED {
            // SAFETY: invariants 1 and 3: the box lives, unchanged, while `self` is borrowed.
            return View::Boxed(unsafe { self.ptr.cast().as_ref() });
        }
        // SAFETY: invariants 2 and 3: the bytes live, unchanged, while `self` is borrowed.
        let (key, rest) = unsafe { self.packed_bytes().as_ref() }.split_at(self.key_len.into());
        let (value, deadline) = rest.split_at(self.packed_value_len());
        View::Packed { key, value, deadline }
    }

    fn view_mut(&mut self) -> ViewMut<'_> {
        if self.shape == BOXED {
            // SAFETY: invariants 1 and 3: borrowing `self` mutably excludes every other access.
            return ViewMut::Boxed(unsafe { self.ptr.cast().as_mut() });
        }
        // SAFETY: invariants 2 and 3: borrowing `self` mutably excludes every other access.
        let bytes = unsafe { self.packed_bytes().as_mut() };
        let (value, deadline) = bytes[self.key_len.into()..].split_at_mut(self.packed_value_len());
        ViewMut::Packed { value, deadline }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if self.shape == BOXED {
            // SAFETY: invariants 1 and 3.
            drop(unsafe { Box::from_raw(self.ptr.cast::<Boxed>().as_ptr()) });
        } else {
            // SAFETY: invariants 2 and 3.
            drop(unsafe { Box::from_raw(self.packed_bytes().as_ptr()) });
        }
    }
}
