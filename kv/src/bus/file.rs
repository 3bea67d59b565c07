//! `nodes.conf`, in which a node keeps its name, its votes and its view of the cluster.

use std::fmt::Display;
use std::fs::{File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use rdma_kv_cluster::Cluster;

use crate::config::{Config, files};
use crate::shared::Clock;

/// Several times the file of the largest cluster.
const MAX_BYTES: u64 = 64 << 20;

pub(crate) struct NodesFile {
    path: PathBuf,
    /// A file beside it, since each save puts a new file in the old one's place.
    _lock: File,
}

impl NodesFile {
    /// Takes the file for this server, and gives the node that it describes, or a new one. It blocks.
    pub(crate) fn open(config: &Config) -> io::Result<(Self, (Cluster, Clock))> {
        let path = config.dir.join(&config.cluster.file);
        let mut name = path.clone().into_os_string();
        name.push(".lock");
        let lock = File::create(&name).map_err(|error| failure(Path::new(&name), error))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => failure(
                &path,
                io::Error::other("another server is using it (give each its own dir)"),
            ),
            TryLockError::Error(error) => failure(Path::new(&name), error),
        })?;
        Ok((Self { path, _lock: lock }, Self::read(config)?))
    }

    /// Likewise, but it only looks.
    pub(crate) fn read(config: &Config) -> io::Result<(Cluster, Clock)> {
        let (path, mut text) = (config.dir.join(&config.cluster.file), Vec::new());
        let invalid =
            |reason: String| failure(&path, io::Error::new(ErrorKind::InvalidData, reason));
        match File::open(&path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut text)) {
            Ok(len) if len as u64 > MAX_BYTES => return Err(invalid("it is over 64 MiB".into())),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(failure(&path, error)),
            _ => {}
        }
        let (clock, seed) = (Clock::start(), RandomState::new().hash_one(()));
        let machine = Cluster::restore(&text, config.bus_settings(), seed, clock.now());
        Ok((machine.map_err(|damage| invalid(damage.to_string()))?, clock))
    }

    /// It blocks until the text is on the disk.
    pub(super) fn write(&self, text: &str) -> io::Result<()> {
        files::replace(&self.path, text.as_bytes())
    }

    /// Words a failure to write it.
    pub(super) fn describe(&self, error: impl Display) -> String {
        format!("cannot write {:?}: {error}", self.path)
    }
}

fn failure(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot use {path:?} for cluster-config-file: {error}"))
}
