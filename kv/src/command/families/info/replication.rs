//! The Persistence and Replication sections.

use super::Report;
use crate::server::Shared;

pub(super) fn persistence(server: &Shared, report: &mut Report) {
    report.field("loading", 0);
    report.field("rdb_changes_since_last_save", server.store.census().counters.changes);
    report.field("aof_enabled", 0);
}

pub(super) fn replication(_: &Shared, report: &mut Report) {
    report.field("role", "master");
    report.field("connected_slaves", 0);
}
