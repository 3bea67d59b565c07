//! What has to succeed before the server may stop.

use std::io;
use std::time::{Duration, Instant};

use super::{Pause, Shared};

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

/// Stops all writes. If it fails, they go on.
pub(super) async fn prepare(server: &Shared, farewell: Farewell) -> io::Result<()> {
    const FOR_GOOD: Duration = Duration::from_secs(u32::MAX as u64);
    server.pause(Some(Pause { all: false, until: Instant::now() + FOR_GOOD }));
    if farewell.save == Some(true) {
        server.pause(None);
        return Err(io::Error::other("there are no snapshots to save"));
    }
    Ok(())
}
