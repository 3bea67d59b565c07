//! Streams.

use crate::command::Family;

pub(super) static FAMILY: Family =
    Family { group: "stream", category: Some("stream"), commands: &[] };
