//! The thread that takes the ledger's writes to the disk, and alone changes the log's folder.
//!
//! The log is *whole* while the manifest lists the increment that is being written. Whatever ends
//! that, a rewrite mends: switching the log on, a full sync from a primary, or a failed sync.

mod rewrites;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use rdma_kv_store::{Ledger, Posting};
use tracing::{error, info};

use super::folder::Folder;
use super::increment::Increment;
use super::rewrite::Rewrite;
use crate::config::{Append, Fsync};
use crate::persistence::Persistence;
use crate::shared::{AppendLog, LogFailure, Safety};

/// How long writes that nobody waits for may gather.
const NAP: Duration = Duration::from_millis(5);

/// Between two attempts to append to a file that takes no more.
const RETRY: Duration = Duration::from_millis(100);

pub(super) struct Scribe {
    server: Arc<Persistence>,
    /// Open while the log is on or is being rewritten.
    folder: Option<Folder>,
    increment: Option<Increment>,
    /// What it has taken from the ledger, and has yet to deal with.
    postings: VecDeque<Posting>,
    rewrite: Option<Rewrite>,
    /// Before this, no rewrite starts unasked.
    respite_end: Instant,
    failure: Option<LogFailure>,
}

impl Scribe {
    /// One for a server whose data no log holds.
    pub(super) fn new(server: Arc<Persistence>, folder: Option<Folder>) -> Self {
        let (increment, postings, rewrite, failure) = Default::default();
        Self { server, folder, increment, postings, rewrite, respite_end: Instant::now(), failure }
    }

    /// One that continues the log in `folder`, which has just been loaded.
    pub(super) fn resume(server: Arc<Persistence>, mut folder: Folder) -> io::Result<Self> {
        let (file, ledger) = (folder.resume()?, &server.store.journal.ledger);
        let position = ledger.cut();
        ledger.take();
        ledger.settle(position);
        server.log.advance(Safety::Synced, position);
        let base_size = folder.manifest.base.as_ref().map_or(0, |base| folder.size_of(base));
        let mut record = server.log.record.lock();
        (record.size, record.base_size) = (folder.size(), base_size);
        drop(record);
        let increment = Some(Increment::new(file, true, position));
        Ok(Self { increment, ..Self::new(server, Some(folder)) })
    }

    /// Works until the log is off and no rewrite is left, or until it is told to stop.
    pub(super) fn work(&mut self) {
        self.log().attend(true);
        loop {
            let (rules, demands) = (self.server.rulebook.rules(), self.log().demands());
            let settings = &rules.config.append;
            // Asked first, so that the rewrite's cut is among the postings.
            let rewritten = self.rewrite.as_ref().and_then(|rewrite| rewrite.errand.check());
            let was_busy = self.write(settings);
            self.sync(settings, demands.safe[Safety::Synced as usize]);
            if let Some(outcome) = rewritten {
                self.end_rewrite(outcome);
            }
            if demands.stop {
                break;
            }
            if rules.is_stopping && self.is_whole() {
                // The last save would have to wait for it.
                self.rewrite.iter().for_each(Rewrite::cancel);
            } else {
                self.tend_rewrite(&rules.config);
            }
            if !settings.is_on && self.rewrite.is_none() && self.increment.is_none() {
                self.set_failure(None);
                break;
            }
            self.rest(settings, was_busy);
        }
        self.retire();
        self.log().attend(false);
    }

    fn log(&self) -> &AppendLog {
        &self.server.log
    }

    fn ledger(&self) -> &Ledger {
        &self.server.store.journal.ledger
    }

    fn is_whole(&self) -> bool {
        self.increment.as_ref().is_some_and(|increment| increment.is_listed)
    }

    /// Deals with all postings, unless the file takes no more. Returns whether there were any.
    fn write(&mut self, settings: &Append) -> bool {
        let take = if self.postings.is_empty() { Ledger::take } else { Ledger::take_marked };
        self.postings.extend(take(self.ledger()));
        let is_busy = !self.postings.is_empty();
        while let Some(posting) = self.postings.pop_front() {
            let (Posting::Writes(_, end) | Posting::Cut(end) | Posting::Gap(end)) = posting;
            match (&posting, &mut self.increment) {
                (Posting::Writes(writes, _), Some(increment)) => {
                    match increment.append(writes, end, settings.has_timestamps) {
                        Ok(size) => self.appended(size, end),
                        Err(error) if self.may_retry(&error) => {
                            self.postings.push_front(posting);
                            break;
                        }
                        Err(_) => {}
                    }
                }
                (Posting::Writes(..), None) => {}
                (Posting::Cut(_), _) => self.turn_page(end),
                (Posting::Gap(_), _) => self.close_increment(),
            }
            self.ledger().settle(end);
        }
        self.server.rulebook.weigh_log();
        is_busy
    }

    fn appended(&mut self, size: u64, end: u64) {
        if self.is_whole() {
            self.log().record.lock().size += size;
            self.log().advance(Safety::Written, end);
            self.set_failure(None);
        }
    }

    /// After a write has failed. If it is not to be tried again, the increment is given up.
    fn may_retry(&mut self, error: &io::Error) -> bool {
        self.fail("append to", error);
        let is_cut = |posting: &Posting| !matches!(posting, Posting::Writes(..));
        if self.postings.iter().any(is_cut) {
            // What follows does not need it.
            self.increment = None;
        } else if self.ledger().arrears() > Ledger::CAPACITY {
            // A replica's primary goes on writing.
            self.give_up();
        }
        self.increment.is_some()
    }

    fn sync(&mut self, settings: &Append, demanded: u64) {
        let Some(increment) = &mut self.increment else { return };
        let (before, started) = (increment.synced, Instant::now());
        let is_due = |at: Instant| at <= started;
        let outcome = if settings.fsync == Fsync::Always {
            increment.sync()
        } else {
            increment.check().inspect(|()| {
                let is_periodic = settings.fsync == Fsync::EverySecond;
                if demanded > increment.synced
                    || (is_periodic && increment.sync_due().is_some_and(is_due))
                {
                    increment.start_sync();
                }
            })
        };
        let mut record = self.server.log.record.lock();
        record.is_syncing = increment.is_syncing();
        let has_synced = increment.synced > before;
        record.syncs += u64::from(has_synced);
        drop(record);
        let clients = (has_synced && settings.fsync == Fsync::Always).then(|| self.log().waiting());
        self.synced(outcome);
        if let Some(clients @ 2..) = clients {
            let (quorum, patience) = next_group(clients, started.elapsed());
            self.log().gather(quorum, patience);
        }
    }

    /// Syncs the increment, and returns whether there still is one.
    fn sync_now(&mut self) -> bool {
        if let Some(outcome) = self.increment.as_mut().map(Increment::sync) {
            self.synced(outcome);
        }
        self.increment.is_some()
    }

    fn synced(&mut self, outcome: io::Result<()>) {
        match (outcome, &self.increment) {
            (Ok(()), Some(increment)) if increment.is_listed => {
                self.log().advance(Safety::Synced, increment.synced);
            }
            (Ok(()), _) => {}
            (Err(error), _) => {
                self.fail("sync", &error);
                self.give_up();
            }
        }
    }

    /// At a gap: no file leads to the data any more, and nor would a base from before it.
    fn close_increment(&mut self) {
        if self.sync_now() {
            self.rewrite.iter().for_each(Rewrite::cancel);
            self.respite_end = Instant::now();
        }
        self.increment = None;
        self.log().record.lock().is_syncing = false;
        self.log().report(self.failure);
    }

    fn give_up(&mut self) {
        if self.is_whole() {
            // A rewrite is no longer a matter of size.
            self.respite_end = Instant::now();
        }
        self.increment = None;
        self.rewrite.iter().for_each(Rewrite::cancel);
        self.ledger().close();
    }

    /// A failure that lasts is worth one line.
    fn fail(&mut self, verb: &str, error: &io::Error) {
        if self.failure != Some(refusal(error)) {
            error!("cannot {verb} the append-only file, so writes are refused: {error}");
        }
        self.set_failure(Some(refusal(error)));
    }

    fn set_failure(&mut self, failure: Option<LogFailure>) {
        if self.failure == failure {
            return;
        } else if failure.is_none() {
            info!("writes are no longer refused for the append-only file");
        }
        self.failure = failure;
        // No write is admitted that the waiters would then fail.
        if failure.is_none() {
            self.log().report(failure);
        }
        self.server.rulebook.amend(|rules| rules.log_failure = failure);
        self.log().report(failure);
    }

    /// Sleeps until there may be something to do.
    fn rest(&self, settings: &Append, was_busy: bool) {
        let now = Instant::now();
        let next_write = if !self.postings.is_empty() {
            Some(now + RETRY)
        } else {
            // While writes keep coming, only those who wait for one wake it.
            (was_busy || !self.ledger().wake_on_next()).then(|| now + NAP)
        };
        let increment = self.increment.as_ref().filter(|_| settings.fsync == Fsync::EverySecond);
        let next_rewrite = Some(self.respite_end)
            .filter(|&end| self.rewrite.is_none() && (end > now || !self.is_whole()));
        let times = [next_write, increment.and_then(Increment::sync_due), next_rewrite];
        match times.into_iter().flatten().min() {
            Some(time) => thread::park_timeout(time.saturating_duration_since(now)),
            None => thread::park(),
        }
    }

    /// Leaves the folder to whoever wants it next.
    fn retire(&mut self) {
        self.sync_now();
        if let Some(rewrite) = self.rewrite.take() {
            rewrite.cancel();
            let _ = rewrite.errand.wait();
            self.folder.iter().for_each(Folder::discard_drafts);
        }
        (self.increment, self.folder) = (None, None);
        self.log().report(self.failure);
    }
}

/// How many clients the next sync should wait for, and for how long, after one that `took` so long
/// and found so many waiting. Most of them will be back with another write.
fn next_group(clients: usize, took: Duration) -> (usize, Duration) {
    /// About what it takes to answer one client and get its next request.
    const TURN: Duration = Duration::from_micros(20);
    const LONGEST: Duration = Duration::from_millis(2);
    let round = TURN.saturating_mul(clients.try_into().unwrap_or(u32::MAX));
    // With a quick disk it pays to serve one half of them while the other half's writes are synced.
    let quorum = if took > round { clients } else { clients / 2 };
    (quorum, (2 * took.min(round)).min(LONGEST))
}

/// As Valkey words it, since programs look for that.
fn refusal(error: &io::Error) -> LogFailure {
    macro_rules! refusal {
        ($cause:literal) => {
            concat!("MISCONF Errors writing to the AOF file: ", $cause)
        };
    }
    match error.kind() {
        io::ErrorKind::StorageFull => refusal!("No space left on device"),
        io::ErrorKind::QuotaExceeded => refusal!("Disk quota exceeded"),
        io::ErrorKind::FileTooLarge => refusal!("File too large"),
        io::ErrorKind::ReadOnlyFilesystem => refusal!("Read-only file system"),
        io::ErrorKind::PermissionDenied => refusal!("Permission denied"),
        _ => refusal!("the server's log has the cause"),
    }
}
