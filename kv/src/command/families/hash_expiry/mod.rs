//! The deadlines of hash fields.

use crate::command::Family;

pub(super) static FAMILY: Family = Family { group: "hash", category: Some("hash"), commands: &[] };
