//! What has to succeed before the server may stop.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdma_kv_runtime::time::sleep;

use super::{Pause, Shared};
use crate::persistence;

/// The options of `SHUTDOWN`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Farewell {
    /// `None` to save if there are `save` rules.
    pub(crate) save: Option<bool>,
    /// Whether not to wait for replicas.
    pub(crate) now: bool,
    /// Whether to stop even if the save fails.
    pub(crate) force: bool,
}

/// How long replicas have to catch up.
const CATCH_UP: Duration = Duration::from_secs(10);

/// Stops all writes, lets replicas have the last ones, and saves. If that fails, writes go on.
pub(super) async fn prepare(server: &Arc<Shared>, farewell: Farewell) -> io::Result<()> {
    const FOR_GOOD: Duration = Duration::from_secs(u32::MAX as u64);
    let (rules, started) = (server.rules(), Instant::now());
    server.pause(Some(Pause { all: false, until: started + FOR_GOOD }));

    let (replication, offset) = (&server.replication, server.store.journal.offset());
    server.store.journal.announce(&[b"REPLCONF", b"GETACK", b"*"]);
    while !farewell.now
        && replication.acknowledged(offset) < replication.acknowledged(0)
        && started.elapsed() < CATCH_UP
    {
        sleep(Duration::from_millis(5)).await;
    }

    // While the file is being loaded, it holds more than we do.
    if rules.loading || !farewell.save.unwrap_or(!rules.config.save.is_empty()) {
        return Ok(());
    }
    server.persistence.cancel();
    let saved = match server
        .store
        .gate
        .closed_at()
        .filter(|since| since.elapsed() > Duration::from_secs(1))
    {
        Some(_) => Err(io::Error::other(
            "cannot save while a script is running (stop it with SCRIPT KILL)",
        )),
        None => persistence::save(server).await,
    };
    saved.inspect_err(|_| {
        if !farewell.force {
            server.pause(None)
        }
    })
}
