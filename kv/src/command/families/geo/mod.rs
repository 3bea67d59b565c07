//! Geospatial indexes.

use crate::command::Family;

pub(super) static FAMILY: Family = Family { group: "geo", category: Some("geo"), commands: &[] };
