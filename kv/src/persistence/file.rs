//! Writing and reading the snapshot file.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, IntoInnerError, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::executor::block_on;
use futures::io::AllowStdIo;
use rdma_kv_rdb::{Reader, Version, Writer};
use rdma_kv_runtime::spawn_blocking;
use rdma_kv_store::{Dataset, DbIndex, Snapshot, StripeSet, Timestamp};
use tracing::info;

use super::Persistence;
use crate::shared::{Origin, Saves, compile_libraries};

const BUFFER: usize = 256 << 10;
const PROGRESS_PERIOD: Duration = Duration::from_secs(2);

impl Persistence {
    fn path(&self) -> PathBuf {
        let config = &self.rulebook.rules().config;
        config.dir.join(&config.db_filename)
    }

    /// Replaces the file only once the new one is whole and on the disk. Returns the count of changes
    /// that it holds. Nothing changes during `begun`, which is the instant of the snapshot.
    pub(super) fn write(
        &self,
        begun: impl FnOnce(),
        is_cancelled: impl Fn() -> bool,
    ) -> io::Result<u64> {
        let path = self.path();
        let temporary = path.with_file_name(&self.temporary_name);
        let attempt = || {
            let file = File::create(&temporary)?;
            if let Ok(old) = fs::metadata(&path) {
                file.set_permissions(old.permissions())?;
            }
            let (snapshot, ()) = self.store.snapshot(begun);
            let changes = snapshot.changes;
            write_snapshot(snapshot, file, &[], &is_cancelled)?.sync_all()?;
            if is_cancelled() {
                return Err(cancelled());
            }
            fs::rename(&temporary, &path)?;
            sync_directory(&File::open(path.with_file_name(""))?).map(|()| changes)
        };
        attempt()
            .inspect_err(|_| drop(fs::remove_file(&temporary)))
            .map_err(context("save to", &path))
    }

    /// Fills the store from the file, if there is one.
    pub(crate) async fn load(self: &Arc<Self>) -> io::Result<()> {
        let (path, started) = (self.path(), Instant::now());
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => file.map_err(context("load", &path))?,
        };
        let progress = Progress::new(self.saves.clone(), file.metadata()?.len());
        // On a replica, keys go when the primary says so.
        let is_frozen = self.rulebook.rules().config.store.frozen;
        let expired = if is_frozen { Expired::Kept } else { Expired::Dropped };
        let (keys, _) =
            self.adopt_file(file, expired, progress).await.map_err(context("load", &path))?;
        info!("loaded {keys} keys from {path:?} in {:.2?}", started.elapsed());
        self.note_loaded();
        Ok(())
    }

    /// Loading is no change that a `save` rule counts.
    pub(super) fn note_loaded(&self) {
        self.saves.record.lock().saved_changes = self.store.census().counters.changes;
    }

    /// Replaces the data with the snapshot that `file` starts with. Returns its numbers of keys and
    /// of bytes.
    pub(super) async fn adopt_file(
        self: &Arc<Self>,
        file: File,
        expired: Expired,
        progress: Progress,
    ) -> io::Result<(usize, u64)> {
        let reading = self.clone();
        let Contents { dataset, sources, len } =
            spawn_blocking(move || block_on(reading.read(file, expired, progress))).await??;
        let (keys, libraries) =
            (dataset.len(), compile_libraries(sources, Origin::Kept, None).await?);

        let (rules, exclusive) = (self.rulebook.rules(), self.store.gate.close().await);
        let mut db = self.store.open_exclusive(&rules.config.store, DbIndex::default(), &exclusive);
        db.lock(&StripeSet::ALL).expect("the gate is ours");
        db.adopt(dataset);
        db.adopt_libraries(libraries);
        Ok((keys, len))
    }

    async fn read(
        &self,
        file: File,
        expired: Expired,
        mut progress: Progress,
    ) -> io::Result<Contents> {
        let tuning = self.rulebook.rules().config.store;
        let input = AllowStdIo::new(BufReader::with_capacity(BUFFER, file));
        let mut reader = Reader::new(input, tuning.limits, true).await?;
        let (mut loader, now, mut step_end) = (self.store.loader(&tuning), Timestamp::now(), 0);
        while let Some((index, entry)) = reader.next().await? {
            if expired == Expired::Kept || entry.deadline().is_none_or(|deadline| deadline >= now) {
                loader.insert(index, entry)?;
            }
            if reader.position() > step_end {
                step_end = reader.position() + BUFFER as u64;
                progress.reach(reader.position())?;
            }
        }
        let (sources, len) = (reader.take_libraries(), reader.position());
        Ok(Contents { dataset: loader.finish()?, sources, len })
    }
}

struct Contents {
    dataset: Dataset,
    /// Those of the libraries.
    sources: Vec<Arc<[u8]>>,
    len: u64,
}

/// What becomes of the keys in a file whose time has passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Expired {
    Kept,
    Dropped,
}

/// Tells `INFO` and the log how far loading has got.
#[derive(Clone)]
pub(super) struct Progress {
    saves: Arc<Saves>,
    reported: Instant,
}

impl Progress {
    pub(super) fn new(saves: Arc<Saves>, size: u64) -> Self {
        saves.loaded.iter().zip([0, size]).for_each(|(gauge, value)| gauge.store(value, Relaxed));
        Self { saves, reported: Instant::now() }
    }

    /// Fails if the loading has been cancelled.
    pub(super) fn reach(&mut self, bytes: u64) -> io::Result<()> {
        let [loaded, size] = &self.saves.loaded;
        loaded.store(bytes, Relaxed);
        if self.reported.elapsed() > PROGRESS_PERIOD {
            info!("loading: {} %", 100 * bytes / size.load(Relaxed).max(1));
            self.reported = Instant::now();
        }
        if self.saves.is_loading_cancelled() { Err(cancelled()) } else { Ok(()) }
    }
}

/// Writes all of `snapshot` to `out`, unless that is cancelled meanwhile.
pub(super) fn write_snapshot<W: Write>(
    snapshot: Snapshot<'_>,
    out: W,
    aux: &[(&str, String)],
    is_cancelled: impl Fn() -> bool,
) -> io::Result<W> {
    let version = Version::holding(snapshot.has_field_deadlines);
    let mut writer = Writer::new(BufWriter::with_capacity(BUFFER, out), version, aux, true)?;
    snapshot.libraries.iter().try_for_each(|source| writer.library(source))?;
    for (index, entry) in snapshot {
        if is_cancelled() {
            return Err(cancelled());
        }
        writer.entry(index, &entry)?;
    }
    writer.finish()?.into_inner().map_err(IntoInnerError::into_error)
}

pub(super) fn sync_directory(directory: &File) -> io::Result<()> {
    match directory.sync_all() {
        // Some file systems cannot sync a directory.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        outcome => outcome,
    }
}

pub(super) fn context(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {verb} {path:?}: {error}"))
}

fn cancelled() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "it was cancelled")
}
