//! The file that writes are being appended to.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rdma_kv_store::Pieces;

use super::errand::Errand;

/// Between two syncs, with `appendfsync everysec`.
const SYNC_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Increment {
    file: Arc<File>,
    /// Whether the manifest lists it, so that a restart would load it.
    pub(super) is_listed: bool,
    /// The positions up to which it has been written, and synced.
    pub(super) written: u64,
    pub(super) synced: u64,
    /// The sync that is under way on another thread, and the position that it is for.
    syncing: Option<(Errand, u64)>,
    synced_at: Instant,
    /// What comes before the writes that are being appended, and how much of both is in the file.
    unfinished: Option<(String, usize)>,
    /// The Unix time that it has last noted.
    second: u64,
}

impl Increment {
    /// `file` is on the disk, and has all up to `position`.
    pub(super) fn new(file: File, is_listed: bool, position: u64) -> Self {
        Self {
            file: Arc::new(file),
            is_listed,
            written: position,
            synced: position,
            syncing: None,
            synced_at: Instant::now(),
            unfinished: None,
            second: 0,
        }
    }

    /// Appends the writes that end at `end`, and returns their size. After a failure, a call with
    /// the same writes goes on where this one has stopped.
    pub(super) fn append(&mut self, writes: &Pieces, end: u64, is_timed: bool) -> io::Result<u64> {
        let (heading, mut done) = match self.unfinished.take() {
            Some(unfinished) => unfinished,
            None => (if is_timed { self.timestamp() } else { String::new() }, 0),
        };
        let slices = [heading.as_bytes()].into_iter().chain(writes.slices());
        let mut slices = Vec::from_iter(slices.map(IoSlice::new));
        let mut rest = &mut slices[..];
        IoSlice::advance_slices(&mut rest, done);
        while !rest.is_empty() {
            let error = match (&*self.file).write_vectored(rest) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(count) => {
                    IoSlice::advance_slices(&mut rest, count);
                    done += count;
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => error,
            };
            self.unfinished = Some((heading, done));
            return Err(error);
        }
        self.written = end;
        Ok(done as u64)
    }

    /// The line by which Valkey's tools find a point in time, if the second is a new one.
    fn timestamp(&mut self) -> String {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let is_new = std::mem::replace(&mut self.second, now) != now;
        if is_new { format!("#TS:{now}\r\n") } else { String::new() }
    }

    /// Blocks until all that has been written is on the disk.
    ///
    /// After a failure the kernel may have dropped the data, and a second sync would succeed without
    /// it. So the file must then be given up.
    pub(super) fn sync(&mut self) -> io::Result<()> {
        if let Some((errand, position)) = self.syncing.take() {
            errand.wait()?;
            self.synced = position;
        }
        if self.synced < self.written {
            self.synced_at = Instant::now();
            self.file.sync_data()?;
            self.synced = self.written;
        }
        Ok(())
    }

    /// The same on another thread, unless one is at it already. [`check`](Self::check) tells how it went.
    pub(super) fn start_sync(&mut self) {
        if self.is_idle_and_dirty() {
            let file = self.file.clone();
            self.syncing = Some((Errand::start(move || file.sync_data()), self.written));
            self.synced_at = Instant::now();
        }
    }

    pub(super) fn check(&mut self) -> io::Result<()> {
        if let Some((errand, position)) = &self.syncing
            && let Some(outcome) = errand.check()
        {
            self.synced = outcome.map(|()| *position)?;
            self.syncing = None;
        }
        Ok(())
    }

    pub(super) fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    /// When `appendfsync everysec` calls for the next sync.
    pub(super) fn sync_due(&self) -> Option<Instant> {
        self.is_idle_and_dirty().then(|| self.synced_at + SYNC_PERIOD)
    }

    fn is_idle_and_dirty(&self) -> bool {
        self.syncing.is_none() && self.synced < self.written
    }
}
