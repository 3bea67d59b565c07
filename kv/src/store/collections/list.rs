//! The List type.

use super::Pack;
use crate::store::Collection;

#[derive(Clone, Default)]
pub(crate) struct List(Pack);

impl Collection for List {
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
