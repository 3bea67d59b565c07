//! Snapshots on disk: when they are taken, and how the last one went.

mod file;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rdma_kv_runtime::spawn_blocking;
use tracing::{error, info};

pub(crate) use self::file::load;
use crate::server::Shared;

/// How long the `save` rules wait after a failure.
const RETRY: Duration = Duration::from_secs(5);

pub(crate) struct Persistence {
    pub(crate) record: Mutex<Record>,
    /// Held during a save, so that an older snapshot never replaces a newer one.
    saving: Mutex<()>,
    /// A save gives up when this changes.
    cancellations: AtomicU64,
    /// The bytes of the file that have been loaded, and its size.
    pub(crate) loaded: [AtomicU64; 2],
}

#[derive(Clone)]
pub(crate) struct Record {
    /// The last save that succeeded, or the start.
    pub(crate) saved_at: SystemTime,
    /// The store's count of changes at that time.
    pub(crate) saved_changes: u64,
    pub(crate) saves: u64,
    pub(crate) under_way: usize,
    /// When the last attempt ended, and how long it took.
    pub(crate) last: Option<(Instant, Duration)>,
}

impl Default for Persistence {
    fn default() -> Self {
        let record = Record {
            saved_at: SystemTime::now(),
            saved_changes: 0,
            saves: 0,
            under_way: 0,
            last: None,
        };
        Self {
            record: Mutex::new(record),
            saving: Mutex::new(()),
            cancellations: AtomicU64::new(0),
            loaded: Default::default(),
        }
    }
}

impl Persistence {
    pub(crate) fn is_saving(&self) -> bool {
        self.record.lock().under_way > 0
    }

    /// Stops the saves that have begun. Their files are left as they were.
    pub(crate) fn cancel(&self) {
        self.cancellations.fetch_add(1, Relaxed);
    }
}

/// Starts a save on a thread of its own, which goes on even if the future is dropped.
pub(crate) fn save(server: &Arc<Shared>) -> impl Future<Output = io::Result<()>> + use<> {
    let (server, cancellations) = (server.clone(), server.persistence.cancellations.load(Relaxed));
    server.persistence.record.lock().under_way += 1;
    let thread = spawn_blocking(move || {
        let (_turn, started) = (server.persistence.saving.lock(), Instant::now());
        let is_cancelled = || server.persistence.cancellations.load(Relaxed) != cancellations;
        let outcome = file::write(&server, is_cancelled);
        if !is_cancelled() && server.rules().save_failed != outcome.is_err() {
            server.amend(|rules| rules.save_failed = outcome.is_err());
        }
        let record = &mut *server.persistence.record.lock();
        (record.under_way, record.last) =
            (record.under_way - 1, Some((Instant::now(), started.elapsed())));
        record.saved_changes = outcome.inspect_err(|error| error!("{error}"))?;
        (record.saved_at, record.saves) = (SystemTime::now(), record.saves + 1);
        info!("saved the data in {:.2?}", started.elapsed());
        Ok(())
    });
    async { thread.await? }
}

/// Starts a save if a `save` rule asks for one.
pub(crate) fn tick(server: &Arc<Shared>) {
    let (rules, record) = (server.rules(), server.persistence.record.lock().clone());
    let has_just_failed =
        rules.save_failed && record.last.is_some_and(|(at, _)| at.elapsed() < RETRY);
    let age = record.saved_at.elapsed().unwrap_or(Duration::MAX).as_secs();
    let needed =
        rules.config.save.iter().filter(|rule| age >= rule.seconds).map(|rule| rule.changes).min();
    if let Some(needed) = needed.filter(|_| record.under_way == 0 && !has_just_failed && !rules.loading)
        // After a failure writes may be refused, so no further change could be waited for.
        && (rules.save_failed || server.store.census().counters.changes - record.saved_changes >= needed.max(1))
    {
        drop(save(server));
    }
}
