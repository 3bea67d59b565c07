//! The deadlines of hash fields.

use super::Family;

pub(super) const FAMILY: Family = Family { choices: |_| None, shapes: &["PING"] };
