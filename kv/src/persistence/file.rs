//! Writing and reading the snapshot file.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::executor::block_on;
use futures::io::AllowStdIo;
use rdma_kv_rdb::{Reader, Version, Writer};
use rdma_kv_runtime::spawn_blocking;
use rdma_kv_store::{Dataset, DbIndex, StripeSet, Timestamp};
use tracing::info;

use super::Persistence;
use crate::shared::{Origin, compile_libraries};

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
            let (out, version) = (
                BufWriter::with_capacity(BUFFER, file),
                Version::holding(snapshot.has_field_deadlines),
            );
            let mut writer = Writer::new(out, version, &[], true)?;
            snapshot.libraries.iter().try_for_each(|source| writer.library(source))?;
            let changes = snapshot.changes;
            for (index, entry) in snapshot.take_while(|_| !is_cancelled()) {
                writer.entry(index, &entry)?;
            }
            writer.finish()?.into_inner()?.sync_all()?;
            if is_cancelled() {
                return Err(cancelled());
            }
            fs::rename(&temporary, &path)?;
            match File::open(&self.rulebook.rules().config.dir)?.sync_all() {
                // Some file systems cannot sync a directory.
                Err(error) if error.kind() != io::ErrorKind::InvalidInput => Err(error),
                _ => Ok(changes),
            }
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
        let reading = self.clone();
        let (dataset, sources) = spawn_blocking(move || block_on(reading.read(file)))
            .await?
            .map_err(context("load", &path))?;
        let libraries = compile_libraries(sources, Origin::Kept, None).await;
        let libraries = libraries.map_err(io::Error::from).map_err(context("load", &path))?;
        info!("loaded {} keys from {path:?} in {:.2?}", dataset.len(), started.elapsed());

        let (rules, exclusive) = (self.rulebook.rules(), self.store.gate.close().await);
        let mut db = self.store.open_exclusive(&rules.config.store, DbIndex::default(), &exclusive);
        db.lock(&StripeSet::ALL).expect("the gate is ours");
        db.adopt(dataset);
        db.adopt_libraries(libraries);
        drop(db);
        self.saves.record.lock().saved_changes = self.store.census().counters.changes;
        Ok(())
    }

    /// Gives the keys, and the sources of the libraries.
    async fn read(&self, file: File) -> io::Result<(Dataset, Vec<Arc<[u8]>>)> {
        let (tuning, [loaded, size]) = (self.rulebook.rules().config.store, &self.saves.loaded);
        size.store(file.metadata()?.len(), Relaxed);
        let mut reader = Reader::new(
            AllowStdIo::new(BufReader::with_capacity(BUFFER, file)),
            tuning.limits,
            true,
        )
        .await?;
        let (mut loader, now, mut reported) =
            (self.store.loader(&tuning), Timestamp::now(), Instant::now());
        while let Some((index, entry)) = reader.next().await? {
            // On a replica, keys go when the primary says so.
            if tuning.frozen || entry.deadline().is_none_or(|deadline| deadline >= now) {
                loader.insert(index, entry)?;
            }
            if reader.position() > loaded.load(Relaxed) + BUFFER as u64 {
                loaded.store(reader.position(), Relaxed);
                if self.saves.is_loading_cancelled() {
                    return Err(cancelled());
                }
                if reported.elapsed() > PROGRESS_PERIOD {
                    info!("loading: {} %", 100 * reader.position() / size.load(Relaxed).max(1));
                    reported = Instant::now();
                }
            }
        }
        Ok((loader.finish()?, reader.take_libraries()))
    }
}

fn context(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {verb} {path:?}: {error}"))
}

fn cancelled() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "it was cancelled")
}
