//! Keyspace notifications: which kinds there are, and where they go.

use std::fmt::{self, Write as _};
use std::str::FromStr;

use super::DbIndex;

/// A set of kinds of event, and of the two forms in which they are published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Events(u16);

/// The letter of each bit, in the order in which Valkey shows them.
const LETTERS: &str = "g$lshzxetdnKEm";

impl Events {
    pub(super) const NONE: Self = Self(0);
    /// Those of commands that work on any type, such as `DEL` and `EXPIRE`.
    pub const GENERIC: Self = Self(1 << 0);
    /// Those of commands on strings.
    pub const STRING: Self = Self(1 << 1);
    /// Those of commands on lists.
    pub const LIST: Self = Self(1 << 2);
    pub(super) const SET: Self = Self(1 << 3);
    /// Those of commands on hashes.
    pub const HASH: Self = Self(1 << 4);
    pub(super) const SORTED_SET: Self = Self(1 << 5);
    pub(super) const EXPIRED: Self = Self(1 << 6);
    pub(super) const EVICTED: Self = Self(1 << 7);
    /// Those of commands on streams.
    pub const STREAM: Self = Self(1 << 8);
    pub(super) const NEW: Self = Self(1 << 10);
    pub(super) const MISS: Self = Self(1 << 13);
    const BY_KEY: Self = Self(1 << 11);
    const BY_EVENT: Self = Self(1 << 12);
    /// What `A` stands for.
    const USUAL: Self = Self((1 << 10) - 1);

    #[inline]
    pub(super) fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    #[cold]
    pub(super) fn announce(self, to: &dyn Audience, index: DbIndex, event: &str, key: &[u8]) {
        let channel =
            |form, name: &[u8]| [format!("__{form}@{index}__:").as_bytes(), name].concat();
        if self.contains(Self::BY_KEY) {
            to.announce(&channel("keyspace", key), event.as_bytes());
        }
        if self.contains(Self::BY_EVENT) {
            to.announce(&channel("keyevent", event.as_bytes()), key);
        }
    }
}

/// Whoever publishes the notifications. It is called with stripes locked.
pub trait Audience: Send + Sync {
    /// Publishes a message. Stripes are locked meanwhile.
    fn announce(&self, channel: &[u8], message: &[u8]);
}

impl FromStr for Events {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bits = |letter| match letter {
            'A' => Some(Self::USUAL.0),
            _ => LETTERS.find(letter).map(|bit| 1 << bit),
        };
        let all = text.chars().try_fold(0, |all, letter| Some(all | bits(letter)?));
        all.map(Self).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
    }
}

impl fmt::Display for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.0;
        if self.contains(Self::USUAL) {
            f.write_char('A')?;
            rest &= !Self::USUAL.0;
        }
        LETTERS
            .char_indices()
            .filter(|(bit, _)| rest & 1 << bit != 0)
            .try_for_each(|it| f.write_char(it.1))
    }
}
