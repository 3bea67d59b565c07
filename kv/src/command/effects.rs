//! Telling replicas of a result that they might not compute alike.

use rdma_kv_rdb::payload;
use rdma_kv_store::{Db, Key};

/// Has replicas take the value that the command has stored at `key`, which has no deadline, in place
/// of running the command.
pub(super) fn record_result(db: &mut Db<'_>, key: Key<'_>) {
    if !db.is_journaled() {
        return;
    }
    match db.view(key).map(payload::encode) {
        Some(value) => db.record(&[b"RESTORE", key.bytes, b"0", &value, b"REPLACE"]),
        None => db.record(&[b"DEL", key.bytes]),
    }
}
