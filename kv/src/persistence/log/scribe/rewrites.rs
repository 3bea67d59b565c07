//! The scribe's part in a rewrite: starting it, changing files at its instant, and installing its base.

use std::io;
use std::time::Instant;

use tracing::{error, info};

use super::{Scribe, refusal};
use crate::config::Config;
use crate::persistence::log::folder::{Folder, Sequel, Setback};
use crate::persistence::log::increment::Increment;
use crate::persistence::log::rewrite::{Rewrite, has_outgrown, respite};

impl Scribe {
    /// At a rewrite's instant: starts the increment that will follow its base.
    pub(super) fn turn_page(&mut self, position: u64) {
        // Only the last file may have a torn end.
        self.sync_now();
        let is_listed = self.is_whole();
        let (Some(folder), Some(rewrite)) = (&mut self.folder, &self.rewrite) else { return };
        let file = match (rewrite.is_cancelled(), is_listed) {
            (true, _) => None,
            (false, true) => Some(folder.add_increment()),
            (false, false) => Some(folder.add_draft_increment()),
        };
        match file {
            Some(Ok(file)) => self.increment = Some(Increment::new(file, is_listed, position)),
            Some(Err(error)) => {
                rewrite.cancel();
                self.note_rewrite(Err(error));
            }
            None => {}
        }
        match &mut self.increment {
            Some(increment) => (increment.written, increment.synced) = (position, position),
            None => self.ledger().close(),
        }
        self.synced(Ok(()));
    }

    /// Starts a rewrite if one is called for.
    pub(super) fn tend_rewrite(&mut self, config: &Config) {
        let mut record = self.server.log.record.lock();
        // While appending fails, a rewrite would give up a log that needs only a little room.
        let is_needed =
            !self.is_whole() || (self.failure.is_none() && has_outgrown(&record, &config.append));
        let is_due = config.append.is_on && is_needed && self.respite_end <= Instant::now();
        if self.rewrite.is_some() || !(is_due || record.is_rewrite_wanted) {
            return;
        }
        (record.is_rewrite_wanted, record.rewriting_since) = (false, Some(Instant::now()));
        record.rewritten = 0;
        drop(record);
        let started = self.folder.take().map_or_else(|| Folder::open(config), Ok).and_then(|it| {
            Rewrite::start(self.server.clone(), self.folder.insert(it), config.append.is_on)
        });
        match started {
            Ok(rewrite) => self.rewrite = Some(rewrite),
            Err(error) => {
                self.note_rewrite(Err(error));
                self.log().record.lock().rewriting_since = None;
            }
        }
    }

    pub(super) fn end_rewrite(&mut self, outcome: io::Result<()>) {
        // The increment is about to be relied on. If this fails, it cancels the rewrite.
        self.sync_now();
        let Some(rewrite) = self.rewrite.take() else { return };
        let sequel = match &self.increment {
            _ if !rewrite.cuts => Some(Sequel::Nothing),
            Some(increment) if increment.is_listed => Some(Sequel::LastIncrement),
            Some(_) => Some(Sequel::Draft),
            None => None,
        };
        if let Some(sequel) = sequel.filter(|_| !rewrite.is_cancelled()) {
            let outcome = outcome.and_then(|()| self.install(sequel));
            self.note_rewrite(outcome);
        } else if self.failure.is_some() {
            // The next would meet the same disk.
            self.count_failed_rewrite();
        }
        if !self.is_whole() {
            self.give_up();
        }
        self.folder.iter().for_each(Folder::discard_drafts);
        self.log().record.lock().rewriting_since = None;
    }

    fn install(&mut self, sequel: Sequel) -> io::Result<()> {
        let folder = self.folder.as_mut().expect("a rewrite has opened it");
        match folder.install(sequel) {
            Ok(()) => {}
            Err(Setback::Harmless(error)) => return Err(error),
            Err(Setback::InDoubt(error)) => {
                self.increment = None;
                return Err(error);
            }
        }
        let (size, mut record) = (folder.size(), self.server.log.record.lock());
        (record.size, record.base_size) = (size, size);
        drop(record);
        self.increment.iter_mut().for_each(|increment| increment.is_listed = true);
        self.synced(Ok(()));
        if self.postings.is_empty() {
            self.set_failure(None);
        }
        Ok(())
    }

    fn note_rewrite(&mut self, outcome: io::Result<()>) {
        let mut record = self.server.log.record.lock();
        let took = record.rewriting_since.map(|since| since.elapsed()).unwrap_or_default();
        record.last_rewrite = Some(took);
        let Err(error) = outcome else {
            (record.rewrites, record.failed_rewrites) = (record.rewrites + 1, 0);
            drop(record);
            self.respite_end = Instant::now();
            return info!("rewrote the append-only file in {took:.2?}");
        };
        drop(record);
        self.count_failed_rewrite();
        error!("cannot rewrite the append-only file: {error}");
        if !self.is_whole() && self.server.rulebook.rules().config.append.is_on {
            self.set_failure(Some(refusal(&error)));
        }
    }

    fn count_failed_rewrite(&mut self) {
        let mut record = self.server.log.record.lock();
        record.failed_rewrites = record.failed_rewrites.saturating_add(1);
        self.respite_end = Instant::now() + respite(record.failed_rewrites, self.is_whole());
    }
}
