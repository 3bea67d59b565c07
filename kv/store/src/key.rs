//! Keys and their hashes.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use super::stripe::STRIPES;

/// A key with its hash.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    /// Its name.
    pub bytes: &'a [u8],
    /// The hash of `bytes`.
    pub hash: KeyHash,
}

impl<'a> Key<'a> {
    /// Hashes a name.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: KeyHash::of(bytes) }
    }
}

/// From the top down: the stripe, the tag, and the bits that pick a bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyHash(u64);

const STRIPE_SHIFT: u32 = u64::BITS - STRIPES.ilog2();
const TAG_SHIFT: u32 = STRIPE_SHIFT - u8::BITS;

/// Random, so that clients cannot choose keys that collide.
static SECRET: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

impl KeyHash {
    /// Hashes a key's name.
    #[inline(always)]
    pub fn of(key: &[u8]) -> Self {
        let mut hasher = SECRET.build_hasher();
        hasher.write(key);
        Self(hasher.finish())
    }

    pub(super) fn stripe(self) -> usize {
        (self.0 >> STRIPE_SHIFT) as usize
    }

    /// Tells keys in one bucket apart without loading them. Never 0, which marks a free slot.
    pub(super) fn tag(self) -> u8 {
        ((self.0 >> TAG_SHIFT) as u8).max(1)
    }

    /// Whether a scan that has got to `cursor` has yet to reach it.
    pub(super) fn is_ahead_of(self, cursor: u64) -> bool {
        self.0.reverse_bits() >= cursor.reverse_bits()
    }

    /// The hash modulo `count`, a power of two.
    pub(super) fn modulo(self, count: usize) -> usize {
        debug_assert!(count.is_power_of_two());
        self.0 as usize & (count - 1)
    }
}
