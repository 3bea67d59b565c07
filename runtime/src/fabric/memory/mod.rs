//! Memory that devices and peers work on.
//!
//! It comes in [`Segment`]s, which are registered with a device the first time that it needs them.
//! So the same memory serves every core, device and fabric.

mod buffer;
mod foreign;
mod huge;
mod mapping;
mod pool;
mod region;

use std::io;
use std::sync::Arc;

pub use self::buffer::Buffer;
pub use self::foreign::RegionExt;
pub(super) use self::mapping::{Mapping, Origin, Owner};
pub use self::region::{Access, Region};
use super::verbs::Registrations;

/// The unit of registration.
pub(super) struct Segment {
    /// First, so that they are dropped before the memory.
    pub(super) registrations: Registrations,
    pub(super) mapping: Mapping,
    pub(super) role: Use,
}

/// What a segment is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    /// Buffers for anybody, which go back to the pool.
    Pool,
    /// Buffers of one connection.
    Private,
    /// The same, for reads to land in. The peer may be able to write to them.
    Sink,
    /// A region. If it `is_ordered`, a peer's writes to the same bytes must land in order.
    Region { is_ordered: bool },
}

impl Segment {
    pub(super) fn private(len: usize, role: Use) -> io::Result<Arc<Self>> {
        Ok(Self::new(Mapping::private(len)?, role))
    }

    fn new(mapping: Mapping, role: Use) -> Arc<Self> {
        Arc::new(Self { registrations: <_>::default(), mapping, role })
    }
}

/// A size in the largest unit that shows it exactly.
pub(super) fn size_text(bytes: u64) -> String {
    [(30, "GiB"), (20, "MiB"), (10, "KiB")]
        .into_iter()
        .find(|&(shift, _)| bytes > 0 && bytes.trailing_zeros() >= shift)
        .map_or_else(
            || format!("{bytes} bytes"),
            |(shift, unit)| format!("{} {unit}", bytes >> shift),
        )
}
