//! The Hash type.

use super::Pack;
use crate::store::Collection;

#[derive(Clone, Default)]
pub(crate) struct Hash(Pack);

impl Collection for Hash {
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
