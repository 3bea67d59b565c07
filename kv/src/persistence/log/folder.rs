//! The folder of a log, and every change to which files it has.
//!
//! A change takes effect by renaming a new manifest over the old one. Before that, all that the new
//! one lists is on the disk, and nothing that the old one lists has been touched. So whenever the
//! power fails, the manifest that survives is good.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::{mem, thread};

use tracing::{info, warn};

use super::manifest::{Manifest, Part};
use crate::config::Config;
use crate::persistence::file::{context, sync_directory};

/// Room for a million failed rewrites, each of which adds a line.
const MAX_MANIFEST: u64 = 64 << 20;

/// No other server can open it meanwhile.
pub(super) struct Folder {
    path: PathBuf,
    stem: String,
    /// It holds the lock.
    handle: File,
    pub(super) manifest: Manifest,
    /// The numbers that the last base and increment have taken. A failed change may have reached
    /// the disk, so its names are not used again.
    numbers: [u64; 2],
}

#[derive(Clone, Copy)]
enum Kind {
    Base,
    Increment,
}

/// Why a new base has not been put in place.
pub(super) enum Setback {
    /// The log is as it was.
    Harmless(io::Error),
    /// Which manifest the disk has is unknown.
    InDoubt(io::Error),
}

impl Folder {
    /// Creates it, if need be.
    pub(super) fn open(config: &Config) -> io::Result<Self> {
        let path = config.dir.join(&config.append.folder);
        let handle = lock(&path).map_err(context("use", &path))?;
        let (stem, manifest) = (config.append.stem.clone(), Manifest::default());
        let mut folder = Self { path, stem, handle, manifest, numbers: [0; 2] };
        let listing = folder.manifest_path();
        folder.manifest = folder.read_manifest().map_err(context("load", &listing))?;
        let Manifest { base, increments, .. } = &folder.manifest;
        folder.numbers = [base.as_ref(), increments.last()].map(|it| it.map_or(0, |it| it.number));
        Ok(folder)
    }

    fn read_manifest(&self) -> io::Result<Manifest> {
        let invalid = |reason| io::Error::new(io::ErrorKind::InvalidData, reason);
        let file = match File::open(self.manifest_path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                // A staged manifest shows that the very first rewrite was cut short.
                let stray = self.stray_part()?.filter(|_| !self.staged_path().exists());
                return stray.map_or(Ok(Manifest::default()), |name| {
                    Err(invalid(format!("it is missing, but {name:?} is there")))
                });
            }
            file => file?,
        };
        let mut text = Vec::new();
        if file.take(MAX_MANIFEST + 1).read_to_end(&mut text)? as u64 > MAX_MANIFEST {
            return Err(invalid("it is larger than 64 MiB".into()));
        }
        Manifest::parse(&text).map_err(invalid)
    }

    /// Any file that is named like a part, and so must not be written over.
    fn stray_part(&self) -> io::Result<Option<String>> {
        let is_part = |name: &String| {
            let rest = name.strip_prefix(&self.stem).and_then(|rest| rest.strip_prefix('.'));
            rest.and_then(|rest| rest.split_once('.')).is_some_and(|(number, kind)| {
                number.parse::<u64>().is_ok()
                    && ["base.rdb", "base.aof", "incr.aof"].contains(&kind)
            })
        };
        let names = fs::read_dir(&self.path)?.flatten().map(|entry| entry.file_name());
        Ok(names.filter_map(|name| name.into_string().ok()).find(is_part))
    }

    pub(super) fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.stem))
    }

    fn staged_path(&self) -> PathBuf {
        self.path.join(format!("temp-{}.manifest", self.stem))
    }

    /// Where a rewrite puts its snapshot.
    pub(super) fn draft_base(&self) -> PathBuf {
        self.path.join(format!("temp-{}.base", self.stem))
    }

    /// Where the writes after that snapshot go, if they do not follow from the present manifest.
    fn draft_increment(&self) -> PathBuf {
        self.path.join(format!("temp-{}.incr", self.stem))
    }

    /// The bytes of all its parts.
    pub(super) fn size(&self) -> u64 {
        self.manifest.parts().map(|part| self.size_of(part)).sum()
    }

    pub(super) fn size_of(&self, part: &Part) -> u64 {
        fs::metadata(self.path_of(part)).map_or(0, |it| it.len())
    }

    /// The log of one file that servers wrote before there were manifests, if that is what there is
    /// to load.
    pub(super) fn single_file(&self) -> Option<PathBuf> {
        let (outside, mut parts) = (self.path.with_file_name(&self.stem), self.manifest.parts());
        let is_awaited = match (parts.next(), parts.next()) {
            (None, _) => true,
            (Some(only), None) => only.name == self.stem && !self.path_of(only).exists(),
            _ => false,
        };
        (is_awaited && outside.is_file()).then_some(outside)
    }

    /// Moves the [single file](Self::single_file) in, as the base.
    pub(super) fn take_in(&mut self, file: &Path) -> io::Result<()> {
        let base = Part { name: self.stem.clone(), number: 1 };
        let path = self.path_of(&base);
        self.publish(Manifest { base: Some(base), ..Manifest::default() })?;
        self.numbers[Kind::Base as usize] = 1;
        fs::rename(file, &path).map_err(context("move", file))?;
        info!("moved {file:?} to {path:?}");
        self.sync()?;
        sync_directory(&File::open(self.path.with_file_name(""))?)
    }

    /// Opens the last increment, or a new one, to go on where the log has stopped.
    pub(super) fn resume(&mut self) -> io::Result<File> {
        self.discard_drafts();
        self.delete_history();
        let Some(last) = self.manifest.increments.last() else { return self.add_increment() };
        let path = self.path_of(last);
        let file = File::options().append(true).open(&path).map_err(context("open", &path))?;
        // What has been loaded may be only in the kernel's cache, and is about to be relied on.
        file.sync_data().map_err(context("sync", &path))?;
        self.sync().map(|()| file)
    }

    /// Starts the next increment. If that fails, the last one may be continued.
    pub(super) fn add_increment(&mut self) -> io::Result<File> {
        let (part, mut manifest) = (self.next(Kind::Increment), self.manifest.clone());
        let file = self.create(&self.path_of(&part))?;
        manifest.increments.push(part);
        self.publish(manifest).map(|()| file)
    }

    /// Starts an increment that is no part of the log until [`install`](Self::install).
    pub(super) fn add_draft_increment(&self) -> io::Result<File> {
        self.create(&self.draft_increment())
    }

    /// Makes a file with the manifest's permissions, so that those of a log outlast its rewrites.
    pub(super) fn create(&self, path: &Path) -> io::Result<File> {
        let file = File::create(path).map_err(context("create", path))?;
        if let Ok(manifest) = fs::metadata(self.manifest_path()) {
            file.set_permissions(manifest.permissions()).map_err(context("create", path))?;
        }
        Ok(file)
    }

    /// Replaces the log with the draft of a base, and what `sequel` says.
    pub(super) fn install(&mut self, sequel: Sequel) -> Result<(), Setback> {
        let base = self.next(Kind::Base);
        let mut moves = vec![(self.draft_base(), self.path_of(&base))];
        let increment = match sequel {
            Sequel::Nothing => None,
            Sequel::LastIncrement => self.manifest.increments.last().cloned(),
            Sequel::Draft => {
                let part = self.next(Kind::Increment);
                moves.push((self.draft_increment(), self.path_of(&part)));
                Some(part)
            }
        };
        let old = self.manifest.parts().chain(&self.manifest.history);
        let history = old.filter(|&part| Some(part) != increment.as_ref()).cloned().collect();
        let manifest =
            Manifest { base: Some(base), increments: increment.into_iter().collect(), history };

        self.stage(&manifest).map_err(Setback::Harmless)?;
        let moved = |(from, to): &(PathBuf, _)| fs::rename(from, to).map_err(context("move", from));
        (moves.iter().try_for_each(moved).and_then(|()| self.commit(manifest)))
            .map_err(Setback::InDoubt)?;
        self.delete_history();
        Ok(())
    }

    /// Removes what a rewrite that did not succeed has left.
    pub(super) fn discard_drafts(&self) {
        delete([self.draft_base(), self.draft_increment()]);
    }

    fn delete_history(&mut self) {
        let history = mem::take(&mut self.manifest.history);
        if !history.is_empty() {
            delete(history.iter().map(|part| self.path_of(part)));
            // The manifest that still names them is just as good.
            let _ = self.publish(self.manifest.clone()).inspect_err(|error| warn!("{error}"));
        }
    }

    fn next(&mut self, kind: Kind) -> Part {
        let (number, Manifest { history, .. }) = (&mut self.numbers[kind as usize], &self.manifest);
        loop {
            *number += 1;
            let name =
                format!("{}.{number}.{}", self.stem, ["base.rdb", "incr.aof"][kind as usize]);
            if self.manifest.parts().chain(history).all(|part| part.name != name) {
                return Part { name, number: *number };
            }
        }
    }

    fn publish(&mut self, manifest: Manifest) -> io::Result<()> {
        self.stage(&manifest)?;
        self.commit(manifest)
    }

    fn stage(&self, manifest: &Manifest) -> io::Result<()> {
        let path = self.staged_path();
        let mut file = self.create(&path)?;
        (file.write_all(manifest.to_string().as_bytes()).and_then(|()| file.sync_data()))
            .map_err(context("write", &path))
    }

    fn commit(&mut self, manifest: Manifest) -> io::Result<()> {
        let staged = self.staged_path();
        self.sync()?;
        fs::rename(&staged, self.manifest_path()).map_err(context("move", &staged))?;
        self.sync()?;
        self.manifest = manifest;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        sync_directory(&self.handle).map_err(context("sync", &self.path))
    }
}

/// What follows a new base.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sequel {
    Nothing,
    LastIncrement,
    Draft,
}

fn lock(path: &Path) -> io::Result<File> {
    match fs::create_dir(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => sync_directory(&File::open(path.with_file_name(""))?)?,
    }
    let handle = File::open(path.join(""))?;
    match handle.try_lock() {
        Err(TryLockError::WouldBlock) => {
            Err(io::Error::new(io::ErrorKind::ResourceBusy, "another server is using it"))
        }
        // Some file systems have no locks.
        _ => Ok(handle),
    }
}

/// Freeing a large file's blocks takes seconds, and happens when it is closed. So another thread
/// does that.
fn delete(paths: impl IntoIterator<Item = PathBuf>) {
    /// The most descriptors that are held for this.
    const MOST: usize = 8;
    let mut held = Vec::new();
    for path in paths {
        held.extend((held.len() < MOST).then(|| File::open(&path).ok()).flatten());
        let _ = fs::remove_file(path);
    }
    if !held.is_empty() {
        let _ = thread::Builder::new().spawn(move || drop(held));
    }
}
