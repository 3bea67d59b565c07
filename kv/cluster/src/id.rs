//! The names of nodes, shards and links, and the cluster's logical clock.

use std::fmt;
use std::str::FromStr;

/// A time in milliseconds since 1970, or a number of milliseconds.
pub type Millis = u64;

/// The name of a node: 40 hexadecimal digits.
///
/// Valkey accepts any lower-case letter in a name, so parsing does too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId([u8; NodeId::LEN]);

/// The name of a shard, which is a primary and its replicas. It has the form of a node's name.
pub type ShardId = NodeId;

/// The text is not a node's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a node id is 40 hexadecimal digits")]
pub struct InvalidId;

impl NodeId {
    /// The length of a name.
    pub const LEN: usize = 40;

    /// Reads a name from a command's argument, a message or a file.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let name: [u8; Self::LEN] = text.try_into().ok()?;
        // Without an early exit, this compiles to a few vector instructions.
        let valid =
            name.iter().fold(true, |ok, c| ok & (c.is_ascii_digit() | c.is_ascii_lowercase()));
        valid.then_some(Self(name))
    }

    pub(crate) fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| b"0123456789abcdef"[rng.usize(..16)]))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("a name is ASCII")
    }

    /// The name as bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for NodeId {
    type Err = InvalidId;

    fn from_str(text: &str) -> Result<Self, InvalidId> {
        Self::parse(text.as_bytes()).ok_or(InvalidId)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The cluster's logical clock. Of two claims to a slot, the one with the later epoch wins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    /// The following epoch, unless a peer has driven the clock to its end.
    pub(crate) fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names one connection of the bus. A name is never used twice, and input for a link that is
/// already closed is ignored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(crate) u64);

impl fmt::Display for LinkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
