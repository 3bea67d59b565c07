//! Loading a log's files, at the start. Nothing is changed on the disk unless all of them are sound.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rdma_kv_runtime::spawn_blocking;
use tracing::warn;

use super::scanner::{Scanner, ends_in_command};
use crate::command::Recovery;
use crate::persistence::Persistence;
use crate::persistence::file::{Expired, Progress, context};

/// What is read at a time, and run before the core's clients have a turn.
const CHUNK: u64 = 1 << 20;

struct Source {
    path: PathBuf,
    file: Arc<File>,
    len: u64,
}

/// Fills the store from `paths`, in order.
pub(super) async fn load(server: &Arc<Persistence>, paths: Vec<PathBuf>) -> io::Result<()> {
    let size = |path: &PathBuf| path.metadata().map(|it| it.len()).map_err(context("load", path));
    let sizes = paths.iter().map(size).collect::<io::Result<Vec<_>>>()?;
    let total = sizes.iter().sum();
    let (mut progress, mut done) = (Progress::new(server.saves.clone(), total), 0);
    for (number, (path, len)) in paths.into_iter().zip(sizes).enumerate() {
        let file = Arc::new(File::open(&path).map_err(context("load", &path))?);
        let (source, is_last) = (Source { path, file, len }, done + len == total);
        let loaded = async {
            let start =
                if number == 0 { source.load_snapshot(server, &progress).await? } else { 0 };
            let sound = source.run(server, start, |offset| progress.reach(done + offset)).await?;
            if sound < len { source.cut(server, sound, is_last).await } else { Ok(()) }
        };
        loaded.await.map_err(context("load", &source.path))?;
        done += len;
    }
    Ok(())
}

impl Source {
    /// Loads the snapshot that the file starts with, if it has one, and returns its length.
    async fn load_snapshot(
        &self,
        server: &Arc<Persistence>,
        progress: &Progress,
    ) -> io::Result<u64> {
        let start = self.read(0, self.len.min(5)).await?;
        // By its name too, or a base that has been emptied would pass for one with no commands.
        let is_named_so = self.path.to_string_lossy().ends_with(".base.rdb");
        if !is_named_so && ![&b"REDIS"[..], b"VALKE"].contains(&&start[..]) {
            return Ok(0);
        }
        // The commands that follow were run on the keys as they were then.
        Ok(server.adopt_file(self.file.try_clone()?, Expired::Kept, progress.clone()).await?.1)
    }

    /// Runs the commands from `start` on, and returns where the last whole one or transaction ends.
    async fn run(
        &self,
        server: &Persistence,
        start: u64,
        mut reach: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<u64> {
        let mut recovery = Recovery::new(&server.store, &server.rulebook);
        let (mut scanner, end) = (Scanner::new(start), self.end_of_data(start).await?);
        let (mut read, mut sound) = (start, start);
        while read < end && scanner.outstanding() <= end - read {
            let chunk = self.read(read, CHUNK.min(end - read)).await?;
            read += chunk.len() as u64;
            scanner.feed(&chunk);
            loop {
                let offset = scanner.offset();
                let is_starved = match scanner.next() {
                    Ok(Some(command)) => {
                        recovery.run(command).await.map_err(|reason| damaged(offset, &reason))?;
                        false
                    }
                    Ok(None) => true,
                    Err(reason) => return Err(damaged(scanner.offset(), &reason)),
                };
                sound = if recovery.is_in_transaction() { sound } else { scanner.offset() };
                if is_starved {
                    break;
                }
            }
            reach(read)?;
        }
        let from = scanner.offset().max(end.saturating_sub(CHUNK));
        if ends_in_command(&self.read(from, end - from).await?) {
            let reason = "the command there claims the rest of the file, which has further commands (if those are the text of a value that was cut short, cut the file there)";
            return Err(damaged(scanner.offset(), reason));
        }
        if recovery.misfits.count > 0 {
            let (path, count, first) =
                (&self.path, recovery.misfits.count, &recovery.misfits.first);
            warn!(
                "{count} commands in {path:?} did not fit the data and were passed over: {first}"
            );
        }
        Ok(sound)
    }

    /// The file's length, but for any zeros at its end. A power cut may leave those in place of data.
    async fn end_of_data(&self, start: u64) -> io::Result<u64> {
        let mut end = self.len;
        while end > start {
            let from = start.max(end.saturating_sub(CHUNK));
            if let Some(last) = self.read(from, end - from).await?.iter().rposition(|&it| it != 0) {
                return Ok(from + last as u64 + 1);
            }
            end = from;
        }
        Ok(end)
    }

    /// Deals with a file that is `sound` only up to there.
    async fn cut(&self, server: &Persistence, sound: u64, is_last: bool) -> io::Result<()> {
        if !is_last {
            return Err(damaged(sound, "it ends within a write, but is not the last file"));
        } else if !server.rulebook.rules().config.append.loads_truncated {
            let reason = "it ends within a write (aof-load-truncated yes would cut that off)";
            return Err(damaged(sound, reason));
        }
        let (path, lost) = (self.path.clone(), self.len - sound);
        warn!("{path:?} ends within a write: cutting off {lost} bytes, from offset {sound} on");
        spawn_blocking(move || truncate(&path, sound)).await?
    }

    async fn read(&self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let (file, mut bytes) = (self.file.clone(), vec![0; len as usize]);
        spawn_blocking(move || file.read_exact_at(&mut bytes, offset).map(|()| bytes)).await?
    }
}

fn truncate(path: &Path, len: u64) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    file.set_len(len)?;
    file.sync_all()
}

fn damaged(offset: u64, reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("at offset {offset}: {reason}"))
}
