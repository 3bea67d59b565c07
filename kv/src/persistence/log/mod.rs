//! The append-only file, or *log*: loading it at the start, and keeping it from then on.
//!
//! It is a folder in Valkey's format. A manifest lists a *base*, which is a snapshot, and the
//! *increments* that have the writes since then. A *rewrite* replaces them all with a newer base.

mod errand;
mod folder;
mod increment;
mod load;
mod manifest;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod rewrite;
mod scanner;
mod scribe;

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use parking_lot::Mutex;
use rdma_kv_runtime::spawn_blocking;
use tracing::{error, info};

use self::folder::Folder;
use self::scribe::Scribe;
use super::Persistence;
use crate::shared::{AppendLog, Safety};

/// Gives the scribe a thread whenever it has work.
pub(crate) struct LogKeeper {
    server: Arc<Persistence>,
    /// `None` while it works, and until the data has been loaded: a rewrite before then would put
    /// less than all the data in the log's place.
    scribe: Mutex<Option<Scribe>>,
}

/// Ends the scribe's work, even if the runtime is dropped under it.
struct Dismissal<'a>(&'a AppendLog);

impl Drop for Dismissal<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl LogKeeper {
    pub(crate) fn new(server: Arc<Persistence>) -> Self {
        Self { server, scribe: Mutex::default() }
    }

    /// Fills the store: from the log if that is on and there is one, and otherwise from the snapshot.
    /// Resolves once the log, if it is on, has the data.
    pub(crate) async fn recover(&self) -> io::Result<()> {
        let (server, rules) = (self.server.clone(), self.server.rulebook.rules());
        if !rules.config.append.is_on {
            server.load().await?;
            self.employ(Scribe::new(server, None));
            return Ok(());
        }
        let mut folder = spawn_blocking(move || Folder::open(&rules.config)).await??;
        let (single, started) = (folder.single_file(), Instant::now());
        let paths = match &single {
            Some(file) => vec![file.clone()],
            None => folder.manifest.parts().map(|part| folder.path_of(part)).collect(),
        };
        if paths.is_empty() {
            // Valkey would start empty, and then save that over the snapshot.
            server.load().await?;
            self.employ(Scribe::new(server, Some(folder)));
            return self.server.await_log().await;
        }
        load::load(&server, paths).await?;
        server.note_loaded();
        info!("loaded the append-only file in {:.2?}", started.elapsed());
        let resumed = spawn_blocking(move || {
            single.iter().try_for_each(|file| folder.take_in(file))?;
            Scribe::resume(server, folder)
        });
        self.employ(resumed.await??);
        Ok(())
    }

    fn employ(&self, scribe: Scribe) {
        *self.scribe.lock() = Some(scribe);
        self.server.log.summon();
    }

    /// Resolves after [`AppendLog::stop`], once the files are closed.
    pub(crate) async fn serve(self: Arc<Self>) {
        let Dismissal(log) = &Dismissal(&self.server.log);
        loop {
            log.wants_scribe.notified().await;
            let (is_last, is_on) =
                (log.demands().stop, self.server.rulebook.rules().config.append.is_on);
            let has_work = is_on || log.record.lock().is_rewrite_wanted;
            let scribe = self.scribe.lock().take_if(|_| has_work);
            if let Some(mut scribe) = scribe {
                let worked = spawn_blocking(move || {
                    scribe.work();
                    scribe
                });
                match worked.await {
                    Ok(scribe) => *self.scribe.lock() = Some(scribe),
                    Err(error) => self.abandon(&error.into()),
                }
            }
            if is_last {
                return drop(self.scribe.lock().take());
            }
        }
    }

    /// Without a scribe, no write may be acknowledged or kept waiting.
    fn abandon(&self, error: &io::Error) {
        let failure = Some("MISCONF Errors writing to the AOF file: its thread has ended");
        error!("the append-only file is no longer kept: {error}");
        self.server.rulebook.amend(|rules| rules.log_failure = failure);
        self.server.log.report(failure);
        self.server.store.journal.ledger.close();
    }
}

impl Persistence {
    /// Waits until the disk has all writes so far, unless the log fails or is switched off.
    pub(crate) async fn await_log(&self) -> io::Result<()> {
        let waiter = self.log.wait_for(Safety::Synced, self.log.reach().end);
        self.log.hurry(Safety::Synced);
        let is_moot = || !self.rulebook.rules().config.append.is_on || self.log.demands().stop;
        let safe = poll_fn(|cx| match waiter.poll(cx) {
            _ if is_moot() => Poll::Ready(Ok(())),
            poll => poll,
        });
        safe.await.map_err(|failure| io::Error::other(failure.trim_start_matches("MISCONF ")))
    }
}
