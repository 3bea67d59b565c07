//! Writing a new base, on a thread of its own, and when to do so.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::errand::Errand;
use super::folder::Folder;
use crate::config::Append;
use crate::persistence::Persistence;
use crate::persistence::file::{context, write_snapshot};
use crate::shared::{AppendLog, LogRecord};

/// A base is synced in steps of this size. A sync of the increment may have to wait for one step.
const STEP: u64 = 8 << 20;

pub(super) struct Rewrite {
    pub(super) errand: Errand,
    /// Whether it cuts the ledger at its instant, so that the log goes on after it.
    pub(super) cuts: bool,
    is_cancelled: Arc<AtomicBool>,
}

impl Rewrite {
    pub(super) fn start(server: Arc<Persistence>, folder: &Folder, cuts: bool) -> io::Result<Self> {
        let (path, is_cancelled) = (folder.draft_base(), Arc::<AtomicBool>::default());
        let draft = Draft { file: folder.create(&path)?, log: server.log.clone(), len: 0 };
        let flag = is_cancelled.clone();
        let errand = Errand::start(move || write(&server, (draft, path), cuts, &flag));
        Ok(Self { errand, cuts, is_cancelled })
    }

    pub(super) fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }
}

fn write(
    server: &Persistence,
    (draft, path): (Draft, PathBuf),
    cuts: bool,
    is_cancelled: &AtomicBool,
) -> io::Result<()> {
    let Persistence { store, rulebook, .. } = server;
    let (snapshot, ()) = store.snapshot(|| {
        // The settings may have changed during the wait for this instant.
        if cuts && !rulebook.rules().config.append.is_on {
            is_cancelled.store(true, Relaxed);
        } else if cuts && !is_cancelled.load(Relaxed) {
            store.journal.ledger.cut();
        }
    });
    write_snapshot(snapshot, draft, &[("aof-base", "1".into())], || is_cancelled.load(Relaxed))
        .and_then(|draft| draft.file.sync_data())
        .map_err(context("write", &path))
}

struct Draft {
    file: File,
    log: Arc<AppendLog>,
    len: u64,
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(&bytes[..bytes.len().min(STEP as usize)])?;
        let steps = self.len / STEP;
        self.len += count as u64;
        self.log.record.lock().rewritten = self.len;
        if self.len / STEP > steps {
            self.file.sync_data()?;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether the log has grown enough since its last rewrite.
pub(super) fn has_outgrown(record: &LogRecord, settings: &Append) -> bool {
    let (size, base) = (u128::from(record.size), u128::from(record.base_size.max(1)));
    settings.rewrite_percentage > 0
        && size > settings.rewrite_min_size as u128
        && 100 * size >= base * u128::from(100 + settings.rewrite_percentage)
}

/// How long no rewrite starts unasked, after so many have failed in a row.
pub(super) fn respite(failures: u32, is_whole: bool) -> Duration {
    // Without a whole log, writes are refused until one succeeds. With one, each attempt adds a file.
    let (first, longest) = if is_whole { (Duration::from_secs(1), 3600) } else { (FIRST_RETRY, 5) };
    (first * (1 << failures.min(16))).min(Duration::from_secs(longest))
}

const FIRST_RETRY: Duration = Duration::from_millis(50);
