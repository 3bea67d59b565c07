//! Where configuration files come from, and how one is replaced.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern, glob_with};

/// The most text in a configuration, with all that it includes. Valkey's stock file has 0.1 MiB.
pub(super) const MAX_BYTES: usize = 16 << 20;

/// The most files in a configuration.
pub(super) const MAX_FILES: usize = 1024;

pub(super) trait Files {
    /// Stops one byte past [`MAX_BYTES`].
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;

    /// The same for all paths to one file.
    fn identity(&self, path: &Path) -> PathBuf;

    /// In alphabetical order. Stops one past [`MAX_FILES`].
    fn matching(&self, dir: &Path, pattern: &str) -> io::Result<Vec<PathBuf>>;
}

pub(super) struct Disk;

impl Files for Disk {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        read_bounded(File::open(path)?)
    }

    fn identity(&self, path: &Path) -> PathBuf {
        fs::canonicalize(path).unwrap_or_else(|_| path.into())
    }

    fn matching(&self, dir: &Path, pattern: &str) -> io::Result<Vec<PathBuf>> {
        // As in the shell, `**` is no more than `*`, and a wildcard skips hidden files.
        let mut pattern = Vec::from_iter(pattern.chars());
        pattern.dedup_by(|a, b| (*a, *b) == ('*', '*'));
        let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };

        let not_text = || io::Error::other("the directory's name is not UTF-8");
        let dir = Pattern::escape(dir.to_str().ok_or_else(not_text)?);
        let pattern = Path::new(&dir).join(String::from_iter(pattern));
        let paths = glob_with(&pattern.to_string_lossy(), options);
        let paths = paths.map_err(|error| io::Error::other(error.msg))?;
        paths.take(MAX_FILES + 1).map(|path| path.map_err(io::Error::other)).collect()
    }
}

pub(super) fn read_bounded(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Even after a crash, `path` has its old contents or the new. It keeps its owner and mode, and a
/// file that is new is for its owner alone.
pub(crate) fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let dir = path.parent().unwrap_or(path);
    let mut new = tempfile::Builder::new().prefix(".rdma-kv-").tempfile_in(dir)?;
    if let Ok(old) = fs::metadata(path) {
        let mut mode = old.permissions();
        // Only root may give a file away, but any member of a group may give it to that.
        let _ = fchown(&new, Some(old.uid()), None);
        if fchown(&new, None, Some(old.gid())).is_err() {
            // What the old group could do must not pass to ours.
            mode = fs::Permissions::from_mode(old.mode() & !0o070);
        }
        new.as_file().set_permissions(mode)?;
    }
    new.write_all(contents)?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    File::open(dir)?.sync_all()
}
