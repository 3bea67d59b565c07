//! The data on disk: taking the snapshots that are asked for or are due, keeping the append-only
//! file, and loading either at the start. Floor 5.

mod file;
mod log;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use futures::StreamExt;
use parking_lot::Mutex;
use rdma_kv_runtime::spawn_blocking;
use rdma_kv_store::Store;
use tracing::{error, info};

pub(crate) use self::log::LogKeeper;
#[cfg(fuzzing)]
pub use self::log::properties::check_log;
use crate::shared::{AppendLog, Rulebook, SaveRequest, SaveRequests, Saves};

/// How long the `save` rules wait after a failure.
const RETRY: Duration = Duration::from_secs(5);

pub(crate) struct Persistence {
    store: Arc<Store>,
    rulebook: Arc<Rulebook>,
    saves: Arc<Saves>,
    log: Arc<AppendLog>,
    /// What the file is called until it is whole.
    temporary_name: String,
    /// Held during a save, so that an older snapshot never replaces a newer one.
    saving: Mutex<()>,
}

impl Persistence {
    /// `run_id` keeps servers that share a directory out of each other's way.
    pub(crate) fn new(
        store: Arc<Store>,
        rulebook: Arc<Rulebook>,
        saves: Arc<Saves>,
        log: Arc<AppendLog>,
        run_id: &str,
    ) -> Self {
        let temporary_name = format!("temp-{}.rdb", &run_id[..16]);
        Self { store, rulebook, saves, log, temporary_name, saving: Mutex::new(()) }
    }

    /// Starts each save on a thread of its own.
    pub(crate) async fn serve(self: Arc<Self>, mut requests: SaveRequests) {
        while let Some(request) = requests.next().await {
            let this = self.clone();
            drop(spawn_blocking(move || {
                let outcome = this.save(&request);
                request.end(outcome);
            }));
        }
    }

    /// Blocks until the file is on the disk.
    fn save(&self, request: &SaveRequest) -> io::Result<()> {
        let Self { rulebook, saves, .. } = self;
        let (_turn, started) = (self.saving.lock(), Instant::now());
        let mut was_outdated = false;
        let begun = || {
            was_outdated = saves.is_outdated.swap(false, Relaxed);
            request.begin();
        };
        let outcome = self.write(begun, || request.is_cancelled());
        let has_failed = outcome.is_err();
        if !(has_failed && request.is_cancelled()) && rulebook.rules().save_failed != has_failed {
            rulebook.amend(|rules| rules.save_failed = has_failed);
        }
        saves.is_outdated.fetch_or(was_outdated && has_failed, Relaxed);
        let record = &mut *saves.record.lock();
        record.last = Some((Instant::now(), started.elapsed()));
        record.saved_changes = outcome.inspect_err(|error| error!("{error}"))?;
        (record.saved_at, record.saves) = (SystemTime::now(), record.saves + 1);
        info!("saved the data in {:.2?}", started.elapsed());
        Ok(())
    }

    /// Once a second: asks for a save if a `save` rule is met.
    pub(crate) fn tick(&self) {
        let (rules, record) = (self.rulebook.rules(), self.saves.record.lock().clone());
        let has_just_failed =
            rules.save_failed && record.last.is_some_and(|(at, _)| at.elapsed() < RETRY);
        if rules.config.save.is_empty() || record.is_saving() || has_just_failed || rules.loading {
            return;
        }
        let age = record.saved_at.elapsed().unwrap_or(Duration::MAX).as_secs();
        let needed = rules
            .config
            .save
            .iter()
            .filter(|rule| age >= rule.seconds)
            .map(|rule| rule.changes)
            .min();
        let changes = || self.store.census().counters.changes - record.saved_changes;
        // After a failure writes may be refused, so no further change could be waited for.
        if rules.save_failed
            || self.saves.is_outdated.load(Relaxed)
            || needed.is_some_and(|needed| changes() >= needed.max(1))
        {
            drop(self.saves.save_in_background());
        }
    }
}
