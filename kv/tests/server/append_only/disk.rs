//! A server on the disk that `rdma-kv-disk` plays, and what a power cut leaves of that.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::{env, fs};

use fastrand::Rng;
use tempfile::TempDir;

use super::{FOLDER, ON};
use crate::process::{BINARY, Server};

pub(super) struct Disk {
    pub(super) server: Server,
    controls: TempDir,
}

impl Disk {
    pub(super) fn start(flags: &str) -> Self {
        Self::start_in(TempDir::new().unwrap(), flags)
    }

    /// What `dir` has counts as synced.
    pub(super) fn start_in(dir: TempDir, flags: &str) -> Self {
        let (controls, mut folder, mut synced) =
            (TempDir::new().unwrap(), "folder".to_owned(), String::new());
        for entry in fs::read_dir(dir.path().join(FOLDER)).into_iter().flatten().flatten() {
            let file = entry.metadata().unwrap();
            fs::hard_link(entry.path(), controls.path().join(file.ino().to_string())).unwrap();
            folder += &format!(" {}={}", entry.file_name().display(), file.ino());
            synced += &format!("file {} {}\n", file.ino(), file.len());
        }
        fs::write(controls.path().join("synced"), format!("{synced}{folder}\n")).unwrap();
        let mut command = Command::new(BINARY);
        let library = env::current_exe().unwrap().with_file_name("librdma_kv_disk.so");
        assert!(library.exists(), "{library:?} has not been built");
        command.env("LD_PRELOAD", library).env("RDMA_KV_DISK", controls.path());
        Self { server: Server::spawn_in(command, dir, &format!("{ON} {flags}")).ready(), controls }
    }

    /// `state` is `full`, `stuck` or `broken`.
    pub(super) fn set(&self, state: &str, is_so: bool) {
        let path = self.controls.path().join(state);
        if is_so { fs::write(path, "") } else { fs::remove_file(path) }.unwrap();
    }

    /// Gives a directory with all that was synced. Of the rest it has nothing, or what `random` picks:
    /// the folder's later changes, and the start of a file's later bytes, or zeros in their place.
    pub(super) fn cut_power(mut self, mut random: Option<&mut Rng>) -> TempDir {
        self.server.kill();
        let (mut lens, mut files) = (BTreeMap::new(), BTreeMap::new());
        let synced = fs::read_to_string(self.controls.path().join("synced")).unwrap();
        for line in synced.lines() {
            match Vec::from_iter(line.split(' '))[..] {
                ["file", inode, len] => _ = lens.insert(inode.to_owned(), len.parse().unwrap()),
                [_, ref entries @ ..] => {
                    let entries = entries.iter().map(|entry| entry.split_once('=').unwrap());
                    let place = |(name, inode): (&str, &str)| {
                        (name.into(), (inode.to_owned(), self.controls.path().join(inode)))
                    };
                    files = entries.map(place).collect();
                }
                [] => unreachable!(),
            }
        }
        if random.as_mut().is_some_and(|random| random.bool()) {
            let entries = fs::read_dir(self.server.dir.path().join(FOLDER)).unwrap().flatten();
            let place = |entry: fs::DirEntry| {
                (entry.file_name(), (entry.metadata().unwrap().ino().to_string(), entry.path()))
            };
            files = entries.map(place).collect();
        }

        let dir = TempDir::new().unwrap();
        fs::create_dir(dir.path().join(FOLDER)).unwrap();
        for (name, (inode, path)) in files {
            let mut bytes = fs::read(path).unwrap();
            let (all, safe) =
                (bytes.len(), lens.get(&inode).copied().unwrap_or(0).min(bytes.len()));
            match random.as_mut().map(|random| (random.u8(..4), random.usize(safe..=all))) {
                Some((0, kept)) => bytes.truncate(kept),
                Some((1, kept)) => bytes[kept..].fill(0),
                _ => bytes.truncate(safe),
            }
            fs::write(dir.path().join(FOLDER).join(name), bytes).unwrap();
        }
        dir
    }
}
