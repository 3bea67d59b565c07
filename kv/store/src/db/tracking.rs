//! Telling the clients that cache a key of its change.

use super::Db;
use crate::Key;

impl Db<'_> {
    #[inline(always)]
    pub(super) fn invalidate(&mut self, _: Key<'_>) {}

    pub(super) fn invalidate_all(&mut self) {}
}
