//! Remote access: the owner's handle on it, and the peer's.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::rc::Rc;

use super::link::{GrantKey, Link};

/// Some of a peer's memory, as that peer described it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Remote {
    /// The address of its first byte.
    pub addr: u64,
    /// Its length in bytes.
    pub len: u64,
    /// The key that opens it, on one queue pair.
    pub key: u32,
}

impl Remote {
    /// The length of [`to_bytes`](Self::to_bytes).
    pub const ENCODED_LEN: usize = 20;

    /// A part of it, or `None` if `range` is not within it.
    pub fn slice(self, range: impl RangeBounds<u64>) -> Option<Self> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&start) => start.checked_add(1)?,
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&end) => end.checked_add(1)?,
            Bound::Excluded(&end) => end,
            Bound::Unbounded => self.len,
        };
        let part =
            Self { addr: self.addr.checked_add(start)?, len: end.checked_sub(start)?, ..self };
        (end <= self.len).then_some(part)
    }

    /// The three fields in big-endian order, to send to the peer.
    pub fn to_bytes(self) -> [u8; Self::ENCODED_LEN] {
        let mut bytes = [0; Self::ENCODED_LEN];
        bytes[..8].copy_from_slice(&self.addr.to_be_bytes());
        bytes[8..16].copy_from_slice(&self.len.to_be_bytes());
        bytes[16..].copy_from_slice(&self.key.to_be_bytes());
        bytes
    }

    /// Reverses [`to_bytes`](Self::to_bytes), or returns `None` if the length is wrong.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (addr, rest) = bytes.split_first_chunk()?;
        let (len, key) = rest.split_first_chunk()?;
        Some(Self {
            addr: u64::from_be_bytes(*addr),
            len: u64::from_be_bytes(*len),
            key: u32::from_be_bytes(key.try_into().ok()?),
        })
    }
}

/// One peer's access to one [`Region`](super::Region), from [`grant`](super::QueuePair::grant).
///
/// The access ends when this is revoked or dropped, or with the connection.
#[must_use = "dropping a grant revokes it"]
pub struct Grant {
    pub(super) link: Rc<dyn Link>,
    pub(super) key: GrantKey,
    pub(super) remote: Remote,
}

impl Grant {
    /// What the peer needs to know to use it.
    pub fn remote(&self) -> Remote {
        self.remote
    }

    /// Ends the access, at once. If the peer tries it again, that ends the connection.
    pub fn revoke(self) {}
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.link.revoke(self.key);
    }
}

impl fmt::Debug for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Grant").field(&self.remote).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REMOTE: Remote = Remote { addr: 0x1000, len: 16, key: 7 };

    #[test]
    fn a_slice_stays_within_bounds() {
        assert_eq!(REMOTE.slice(4..), Some(Remote { addr: 0x1004, len: 12, key: 7 }));
        assert_eq!(REMOTE.slice(..=15), Some(REMOTE));
        assert_eq!(REMOTE.slice(16..).map(|part| part.len), Some(0));
        assert_eq!(REMOTE.slice(17..), None);
        assert_eq!(REMOTE.slice(..17), None);
        assert_eq!(Remote { addr: u64::MAX, ..REMOTE }.slice(1..), None);
    }

    #[test]
    fn bytes_round_trip_only_at_their_length() {
        let bytes = REMOTE.to_bytes();
        assert_eq!(Remote::from_bytes(&bytes), Some(REMOTE));
        assert_eq!(Remote::from_bytes(&bytes[1..]), None);
        assert_eq!(Remote::from_bytes(&[&bytes[..], &[0]].concat()), None);
    }
}
