//! This server as a node of a cluster.

mod node;
mod usage;

use rdma_kv_store::{Db, DbIndex};

pub(crate) use self::node::{Clock, Node, Settled};
pub(crate) use self::usage::SlotUsage;

/// Removes the keys of a replica that has left its shard. Every stripe is locked.
pub(crate) fn wipe(db: &mut Db<'_>) {
    db.flush(&Vec::from_iter(DbIndex::all()));
    db.record(&[b"FLUSHALL"]);
}
