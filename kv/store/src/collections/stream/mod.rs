//! Streams.

use crate::Collection;

/// A log of entries, with its consumer groups.
#[derive(Clone, Default)]
pub struct Stream {}

impl Collection for Stream {
    fn len(&self) -> usize {
        0
    }

    fn heap_size(&self) -> usize {
        0
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }
}
