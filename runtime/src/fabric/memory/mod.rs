//! Memory that devices and peers work on.
//!
//! It comes in [`Segment`]s, which are registered with a device the first time that it needs them.
//! So the same memory serves every core, device and fabric.

mod buffer;
mod mapping;
mod pool;
mod region;

pub use self::buffer::Buffer;
pub(super) use self::mapping::Mapping;
pub use self::region::{Access, Region};
use super::verbs::Registrations;

/// The unit of registration.
pub(super) struct Segment {
    /// First, so that they are dropped before the memory.
    pub(super) registrations: Registrations,
    pub(super) mapping: Mapping,
    /// Whether it is a region, which windows may be bound to, and not a source of buffers.
    pub(super) is_region: bool,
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
