//! Remote access: the owner's handle on it, and the peer's.

use std::fmt;
use std::ops::{Bound, Range, RangeBounds};
use std::rc::Rc;

use futures::future::join_all;

use super::link::{GrantKey, LINGER, Link};
use crate::Handle;
use crate::time::timeout;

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
/// The access ends when this is released, revoked or dropped, or with the connection.
#[must_use = "dropping a grant revokes it"]
pub struct Grant {
    link: Rc<dyn Link>,
    /// One for each piece of the region.
    keys: Vec<GrantKey>,
    /// With their offsets in the region, in order. There is at least one.
    parts: Vec<(usize, Remote)>,
}

impl Grant {
    /// The peer knows the region's first byte by the address `base`.
    pub(super) fn new(link: Rc<dyn Link>, key: GrantKey, base: u64, parts: Vec<Remote>) -> Self {
        let parts = parts.into_iter().map(|part| ((part.addr - base) as usize, part)).collect();
        Self { link, keys: vec![key], parts }
    }

    /// Joins the grants of a region's pieces, which come with their offsets.
    pub(super) fn of_pieces(link: Rc<dyn Link>, pieces: Vec<(usize, Self)>) -> Self {
        let mut whole = Self { link, keys: Vec::new(), parts: Vec::new() };
        for (offset, mut piece) in pieces {
            whole.keys.append(&mut piece.keys);
            whole.parts.extend(piece.parts.iter().map(|&(start, part)| (offset + start, part)));
        }
        whole
    }

    /// What the peer needs to know to use it.
    ///
    /// On some cards one key opens at most 2 GiB, and of the program's own memory it opens 1 GiB. Of
    /// a larger region this is then only the first part, and [`part`](Self::part) gives the others.
    pub fn remote(&self) -> Remote {
        self.parts[0].1
    }

    /// What the peer needs to know to reach `range` of the region, or `None` if the grant does not
    /// cover its start. It is shorter than `range` if the grant ends first, or if one key cannot open
    /// it all. In a region from [`Region::new`](super::Region::new), one key opens at least 1 GiB.
    pub fn part(&self, range: Range<usize>) -> Option<Remote> {
        let (start, part) = self.parts.iter().rfind(|(start, _)| *start <= range.start)?;
        let rest = part.slice((range.start - start) as u64..)?;
        Some(Remote { len: rest.len.min(range.len() as u64), ..rest })
    }

    /// Ends the access, at once. If the peer tries it again, that ends the connection.
    ///
    /// On a card this blocks the core for a call to the driver, which [`release`](Self::release) does
    /// not. A region that allows only writes, and that nothing else holds, is simply closed a moment later.
    pub fn revoke(self) {}

    /// Ends the access without blocking the core, and resolves when it has ended.
    ///
    /// # Cancel safety
    ///
    /// The access ends at once if the future is dropped, or after 10 s. Once it has been polled, the
    /// only way to do that may be to end the connection.
    pub async fn release(self) {
        if Handle::try_current().is_some() {
            let released = join_all(self.keys.iter().filter_map(|&key| self.link.release(key)));
            let _ = timeout(LINGER, released).await;
        }
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.keys.iter().for_each(|&key| self.link.revoke(key));
    }
}

impl fmt::Debug for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Grant").field(&self.parts).finish()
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
