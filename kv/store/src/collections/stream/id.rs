//! The ID of an entry.

use std::ops::Deref;

/// The ID of an entry. Each is greater than those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    /// Usually the time at which the entry was added.
    pub millis: u64,
    /// Tells apart the entries of one millisecond.
    pub sequence: u64,
}

/// An [`Id`] as clients see it, such as `1700000000000-3`.
pub struct IdText {
    bytes: [u8; Self::MAX_LEN],
    len: usize,
}

impl Id {
    /// `0-0`, which no command gives to an entry.
    pub const MIN: Self = Self { millis: 0, sequence: 0 };
    /// The last possible one.
    pub const MAX: Self = Self { millis: u64::MAX, sequence: u64::MAX };

    /// The one right after it.
    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    /// The one right before it.
    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    /// Writes it out, without allocating.
    #[inline]
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [b'-'; IdText::MAX_LEN], len: 0 };
        text.append(self.millis);
        text.len += 1;
        text.append(self.sequence);
        text
    }
}

impl From<Id> for u128 {
    fn from(id: Id) -> Self {
        Self::from(id.millis) << u64::BITS | Self::from(id.sequence)
    }
}

impl From<u128> for Id {
    fn from(bits: u128) -> Self {
        Self { millis: (bits >> u64::BITS) as u64, sequence: bits as u64 }
    }
}

impl IdText {
    /// Two numbers of 20 digits, and a dash.
    const MAX_LEN: usize = 41;

    #[inline]
    fn append(&mut self, number: u64) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        self.bytes[self.len..][..digits.len()].copy_from_slice(digits);
        self.len += digits.len();
    }
}

impl Deref for IdText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
