//! HyperLogLog.

use crate::command::Family;

pub(super) static FAMILY: Family =
    Family { group: "hyperloglog", category: Some("hyperloglog"), commands: &[] };
