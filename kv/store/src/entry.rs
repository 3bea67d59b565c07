//! One key with its value and deadline.
//!
//! A short string is *packed*: one allocation that holds the key, the value, and the deadline if
//! there is one. It has no header. The lengths sit beside the pointer, in the table, because a
//! header would push common sizes such as 16 + 16 bytes into the allocator's next size class.
//! Any other entry is *boxed*. The pointer's 16 unused bits hold the entry's [`Stamp`].
//!
//! Invariants:
//!
//! 1. If `shape` is [`BOXED`], [`Entry::ptr`] came from a `Box<Boxed>`.
//! 2. Otherwise it came from a `Box<[u8]>` of [`Entry::packed_len`] bytes.
//! 3. The entry is the only owner of that box, and only its stamp ever changes.

#![allow(unsafe_code)]

use std::num::NonZero;
use std::ptr::{self, NonNull};

use rdma_kv_protocol::resp::parse_integer;

use super::collections::Hash;
use super::name::Name;
use super::prefetch::Span;
use super::recency::Stamp;
use super::value::Value;
use super::{Blob, Collection, Kind, Timestamp, WrongType, footprint, reclaim};

/// The longest packed value. Beyond it, sharing a value with a reply beats copying it.
pub const MAX_PACKED_VALUE: usize = 16 * 1024 - 1;

const HAS_DEADLINE: u16 = 1 << 15;
const BOXED: u16 = u16::MAX;

/// Linux hands out no higher address unless a program asks for one.
const ADDRESS_BITS: u32 = 48;
const ADDRESS: usize = (1 << ADDRESS_BITS) - 1;

/// A key, its value and its deadline.
#[repr(C, packed)]
pub struct Entry {
    stamped_ptr: NonNull<u8>,
    key_len: u8,
    /// [`BOXED`], or the value's length, with [`HAS_DEADLINE`] if a deadline follows the value.
    shape: u16,
}

// SAFETY: invariant 3: an entry is a box of bytes or of `Boxed`, and both are `Send` and `Sync`.
unsafe impl Send for Entry {}
// SAFETY: as for `Send`.
unsafe impl Sync for Entry {}

#[derive(Clone)]
struct Boxed {
    key: Name,
    value: Value,
    deadline: Option<NonZero<i64>>,
}

/// The epoch itself becomes a millisecond later, which is as long past.
fn nonzero(at: Timestamp) -> NonZero<i64> {
    NonZero::new(at.0).unwrap_or(const { NonZero::new(1).unwrap() })
}

enum View<'a> {
    Packed { key: &'a [u8], value: &'a [u8], deadline: &'a [u8] },
    Boxed(&'a Boxed),
}

enum ViewMut<'a> {
    Packed { value: &'a mut [u8], deadline: &'a mut [u8] },
    Boxed(&'a mut Boxed),
}

/// The value of a string key.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    /// The string.
    pub bytes: &'a [u8],
    /// The same, if it is large enough to be shared rather than copied.
    pub blob: Option<&'a Blob>,
}

impl Entry {
    /// A key with a copy of a string.
    pub fn new(key: &[u8], value: &[u8], deadline: Option<Timestamp>) -> Self {
        let (Ok(key_len), ..=MAX_PACKED_VALUE) = (u8::try_from(key.len()), value.len()) else {
            return Self::of_blob(key, Blob::new(value), deadline);
        };
        let deadline = deadline.map(|at| at.0.to_ne_bytes());
        let (trailer, flag) = deadline.as_ref().map_or((&[][..], 0), |at| (at, HAS_DEADLINE));
        let bytes = Box::leak([key, value, trailer].concat().into_boxed_slice());
        Self::owning(NonNull::from(bytes).cast(), key_len, value.len() as u16 | flag)
    }

    /// A key with a string that it shares.
    pub fn of_blob(key: &[u8], value: Blob, deadline: Option<Timestamp>) -> Self {
        Self::boxed(key, Value::String(value), deadline)
    }

    /// `None` for an empty collection, which no key may hold.
    pub fn of_collection(
        key: &[u8],
        collection: impl Collection,
        deadline: Option<Timestamp>,
    ) -> Option<Self> {
        collection.exists().then(|| Self::boxed(key, collection.into_value(), deadline))
    }

    pub(super) fn boxed(key: &[u8], value: Value, deadline: Option<Timestamp>) -> Self {
        let deadline = deadline.map(nonzero);
        Self::of_boxed(Boxed { key: Name::new(key), value, deadline })
    }

    fn of_boxed(boxed: Boxed) -> Self {
        Self::owning(NonNull::from(Box::leak(Box::new(boxed))).cast(), 0, BOXED)
    }

    fn owning(ptr: NonNull<u8>, key_len: u8, shape: u16) -> Self {
        assert!(ptr.addr().get() <= ADDRESS, "the allocator uses a pointer's top 16 bits");
        Self { stamped_ptr: ptr, key_len, shape }
    }

    /// The same value, deadline and stamp under another key. Nothing large is copied.
    pub(super) fn copy_as(&self, key: &[u8]) -> Self {
        let mut copy = match self.view() {
            View::Packed { value, .. } => Self::new(key, value, self.deadline()),
            View::Boxed(boxed) => Self::boxed(key, boxed.value.clone(), self.deadline()),
        };
        copy.set_stamp(self.stamp());
        copy
    }

    /// The key's name.
    #[inline]
    pub fn key(&self) -> &[u8] {
        match self.view() {
            View::Packed { key, .. } => key,
            View::Boxed(boxed) => &boxed.key,
        }
    }

    /// The type of its value.
    pub fn kind(&self) -> Kind {
        match self.view() {
            View::Packed { .. } => Kind::String,
            View::Boxed(boxed) => boxed.value.kind(),
        }
    }

    /// Its value, which has to be a string.
    #[inline]
    pub fn text(&self) -> Result<Text<'_>, WrongType> {
        match self.view() {
            View::Packed { value, .. } => Ok(Text { bytes: value, blob: None }),
            View::Boxed(Boxed { value: Value::String(blob), .. }) => {
                Ok(Text { bytes: blob, blob: (blob.len() > MAX_PACKED_VALUE).then_some(blob) })
            }
            View::Boxed(_) => Err(WrongType),
        }
    }

    /// Its value, which has to be a `C`.
    pub fn collection<C: Collection>(&self) -> Result<&C, WrongType> {
        let View::Boxed(boxed) = self.view() else { return Err(WrongType) };
        C::of(&boxed.value).ok_or(WrongType)
    }

    pub(super) fn collection_mut<C: Collection>(&mut self) -> Result<&mut C, WrongType> {
        let ViewMut::Boxed(boxed) = self.view_mut() else { return Err(WrongType) };
        C::of_mut(&mut boxed.value).ok_or(WrongType)
    }

    /// Valkey's name for the nearest thing to the value's form.
    pub fn encoding(&self) -> &'static str {
        const LONGEST_EMBEDDED: usize = 44;
        match self.view() {
            View::Packed { value, .. } if parse_integer(value).is_some() => "int",
            View::Packed { value, .. } if value.len() <= LONGEST_EMBEDDED => "embstr",
            View::Packed { .. } => "raw",
            View::Boxed(boxed) => boxed.value.encoding(),
        }
    }

    /// When it expires.
    #[inline]
    pub fn deadline(&self) -> Option<Timestamp> {
        if self.shape & HAS_DEADLINE == 0 {
            return None;
        }
        match self.view() {
            View::Packed { deadline, .. } => {
                deadline.try_into().ok().map(|bytes| Timestamp(i64::from_ne_bytes(bytes)))
            }
            View::Boxed(boxed) => boxed.deadline.map(|at| Timestamp(at.get())),
        }
    }

    /// The earliest deadline of a field, if it is a hash that has one.
    #[inline]
    pub fn first_field_deadline(&self) -> Option<Timestamp> {
        if self.shape != BOXED {
            return None;
        }
        self.collection().ok().and_then(Hash::first_deadline)
    }

    /// When it, or some part of it, first expires.
    #[inline]
    pub(super) fn due(&self) -> Option<Timestamp> {
        let deadline = self.deadline();
        let Some(field) = self.first_field_deadline() else { return deadline };
        Some(deadline.map_or(field, |deadline| deadline.min(field)))
    }

    /// The memory that the entry owns.
    #[inline]
    pub fn size(&self) -> usize {
        match self.view() {
            View::Packed { .. } => footprint(self.packed_len()),
            View::Boxed(boxed) => {
                footprint(size_of::<Boxed>()) + boxed.key.heap_size() + boxed.value.heap_size()
            }
        }
    }

    pub(super) fn stamp(&self) -> Stamp {
        Stamp(({ self.stamped_ptr }.addr().get() >> ADDRESS_BITS) as u16)
    }

    pub(super) fn set_stamp(&mut self, stamp: Stamp) {
        let stamped = self.ptr().map_addr(|address| address | usize::from(stamp.0) << ADDRESS_BITS);
        self.stamped_ptr = NonNull::new(stamped).expect("it holds an address");
    }

    /// The allocation that it points to.
    #[inline]
    pub(super) fn span(&self) -> Span {
        let len = if self.shape == BOXED { size_of::<Boxed>() } else { self.packed_len() };
        Span::new(self.ptr(), len)
    }

    pub(super) fn key_span(&self) -> Span {
        Span::new(self.ptr(), self.key_len.into())
    }

    /// Makes the value a string, in the same allocation if that fits exactly.
    pub(super) fn assign(&mut self, value: &[u8], deadline: Option<Timestamp>) {
        let in_place = self.try_set_deadline(deadline)
            && match self.view_mut() {
                ViewMut::Packed { value: old, .. } if old.len() == value.len() => {
                    old.copy_from_slice(value);
                    true
                }
                ViewMut::Boxed(Boxed { value: Value::String(blob), .. }) => blob.overwrite(value),
                _ => false,
            };
        if !in_place {
            self.replace(Self::new(self.key(), value, deadline));
        }
    }

    /// Keeps the stamp.
    pub(super) fn replace(&mut self, mut new: Self) {
        new.set_stamp(self.stamp());
        *self = new;
    }

    pub(super) fn set_deadline(&mut self, deadline: Option<Timestamp>) {
        if !self.try_set_deadline(deadline)
            && let View::Packed { key, value, .. } = self.view()
        {
            self.replace(Self::new(key, value, deadline));
        }
    }

    /// Fails if a packed entry would have to gain or lose its trailer.
    fn try_set_deadline(&mut self, new: Option<Timestamp>) -> bool {
        match (self.view_mut(), new) {
            (ViewMut::Boxed(boxed), _) => boxed.deadline = new.map(nonzero),
            (ViewMut::Packed { deadline, .. }, None) => return deadline.is_empty(),
            (ViewMut::Packed { deadline: [], .. }, Some(_)) => return false,
            (ViewMut::Packed { deadline, .. }, Some(at)) => {
                deadline.copy_from_slice(&at.0.to_ne_bytes());
            }
        }
        true
    }

    /// The string to change in place, padded with zeros to at least `len` bytes.
    pub(super) fn text_mut(&mut self, len: usize) -> Result<&mut [u8], WrongType> {
        if let View::Packed { key, value, .. } = self.view()
            && value.len() < len
        {
            self.replace(if len > MAX_PACKED_VALUE {
                Self::boxed(key, Value::String(Blob::new(value)), self.deadline())
            } else {
                Self::new(key, &[value, &vec![0; len - value.len()]].concat(), self.deadline())
            });
        }
        match self.view_mut() {
            ViewMut::Packed { value, .. } => Ok(value),
            ViewMut::Boxed(Boxed { value: Value::String(blob), .. }) => Ok(blob.make_mut(len)),
            ViewMut::Boxed(_) => Err(WrongType),
        }
    }

    fn ptr(&self) -> *mut u8 {
        { self.stamped_ptr }.as_ptr().map_addr(|address| address & ADDRESS)
    }

    fn packed_value_len(&self) -> usize {
        usize::from(self.shape & !HAS_DEADLINE)
    }

    fn packed_len(&self) -> usize {
        let trailer = if self.shape & HAS_DEADLINE == 0 { 0 } else { size_of::<i64>() };
        usize::from(self.key_len) + self.packed_value_len() + trailer
    }

    fn packed_bytes(&self) -> *mut [u8] {
        ptr::slice_from_raw_parts_mut(self.ptr(), self.packed_len())
    }

    #[inline]
    fn view(&self) -> View<'_> {
        if self.shape == BOXED {
            // SAFETY: invariants 1 and 3: the box lives, unchanged, while `self` is borrowed.
            return View::Boxed(unsafe { &*self.ptr().cast() });
        }
        // SAFETY: invariants 2 and 3: the bytes live, unchanged, while `self` is borrowed.
        let (key, rest) = unsafe { &*self.packed_bytes() }.split_at(self.key_len.into());
        let (value, deadline) = rest.split_at(self.packed_value_len());
        View::Packed { key, value, deadline }
    }

    fn view_mut(&mut self) -> ViewMut<'_> {
        if self.shape == BOXED {
            // SAFETY: invariants 1 and 3: borrowing `self` mutably excludes every other access.
            return ViewMut::Boxed(unsafe { &mut *self.ptr().cast() });
        }
        // SAFETY: invariants 2 and 3: borrowing `self` mutably excludes every other access.
        let bytes = unsafe { &mut *self.packed_bytes() };
        let (value, deadline) = bytes[self.key_len.into()..].split_at_mut(self.packed_value_len());
        ViewMut::Packed { value, deadline }
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        let View::Boxed(boxed) = self.view() else { return self.copy_as(self.key()) };
        let mut copy = Self::of_boxed(boxed.clone());
        copy.set_stamp(self.stamp());
        copy
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if self.shape == BOXED {
            // SAFETY: invariants 1 and 3.
            let boxed = unsafe { Box::from_raw(self.ptr().cast::<Boxed>()) };
            // A blob sees to itself, once the last reply has let go of it.
            let bytes =
                if boxed.value.kind() == Kind::String { 0 } else { boxed.value.heap_size() };
            reclaim::dispose(boxed, bytes);
        } else {
            // SAFETY: invariants 2 and 3.
            drop(unsafe { Box::from_raw(self.packed_bytes()) });
        }
    }
}
