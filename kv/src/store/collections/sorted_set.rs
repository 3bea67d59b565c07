//! The SortedSet type.

use super::Pack;
use crate::store::Collection;

#[derive(Clone, Default)]
pub(crate) struct SortedSet(Pack);

impl Collection for SortedSet {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn heap_size(&self) -> usize {
        self.0.heap_size()
    }

    fn encoding(&self) -> &'static str {
        "listpack"
    }
}
