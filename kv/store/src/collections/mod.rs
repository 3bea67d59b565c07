//! Hashes, lists, sets, sorted sets and streams.
//!
//! Each starts as one `Pack` of bytes, and takes a form with constant or logarithmic costs once it
//! outgrows its [`Limits`].

mod dict;
pub mod hash;
mod list;
mod pack;
mod set;
mod sorted_set;
pub mod stream;

use self::dict::Dict;
pub use self::hash::Hash;
pub use self::list::{End, List};
use self::pack::Pack;
pub use self::set::Set;
pub use self::sorted_set::{Order, Scored, SortedSet};
pub use self::stream::Stream;

/// Up to what size each type stays compact.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For a hash.
    pub hash: PackLimit,
    /// For a set that is not all integers.
    pub set: PackLimit,
    /// The most members of a compact set of integers.
    pub integer_set: usize,
    /// For a sorted set.
    pub sorted_set: PackLimit,
    /// The most elements in one chunk of a list; or from -1 to -5, its most bytes, 4 KiB to 64 KiB.
    pub list: i32,
    /// The most entries in one node of a stream, or 0 for no limit.
    pub stream_entries: usize,
    /// Likewise the most bytes.
    pub stream_bytes: usize,
}

/// How large a collection may get before it leaves its compact form.
#[derive(Clone, Copy, Debug)]
pub struct PackLimit {
    /// The most fields or members.
    pub entries: usize,
    /// The most bytes in a field, value or member.
    pub value: usize,
}

impl Default for Limits {
    fn default() -> Self {
        let usual = PackLimit { entries: 128, value: 64 };
        Self {
            hash: PackLimit { entries: 512, ..usual },
            set: usual,
            integer_set: 512,
            sorted_set: usual,
            list: -2,
            stream_entries: 100,
            stream_bytes: 4096,
        }
    }
}

/// What an `Arc<T>` allocates.
pub(super) const fn arc_footprint<T>() -> usize {
    super::footprint(2 * size_of::<usize>() + size_of::<T>())
}
