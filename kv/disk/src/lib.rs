//! Plays the disk under a server's `appendonlydir`, when it is loaded with `LD_PRELOAD`.
//!
//! A test steers it through the folder that `RDMA_KV_DISK` names, by making these files there:
//!
//! | File | While it exists |
//! |---|---|
//! | `full` | The next write is cut short, and all later ones fail with `ENOSPC`. |
//! | `stuck` | Writes and syncs wait. |
//! | `broken` | Syncs fail with `EIO`. As in Linux, a later one succeeds without saving that data. |
//!
//! Nothing is really synced. Instead, `synced` there gets a line for what a power cut would leave:
//! `file INODE LENGTH`, or `folder NAME=INODE ...`. Each of those files is linked there under its
//! inode's number, so that it outlives its deletion.

#![allow(unsafe_code, reason = "it stands in for functions of the C library")]

use std::ffi::{c_int, c_void};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{env, thread};

/// Long enough that a kill often falls within a sync.
const SYNC_TIME: Duration = Duration::from_micros(300);

/// A descriptor of the folder, or of a file in it.
struct Target {
    controls: PathBuf,
    descriptor: PathBuf,
    path: PathBuf,
}

impl Target {
    fn of(fd: c_int) -> Option<Self> {
        let descriptor = PathBuf::from(format!("/proc/self/fd/{fd}"));
        let path = fs::read_link(&descriptor).ok()?;
        path.iter().find(|&part| part == "appendonlydir")?;
        Some(Self { controls: env::var_os("RDMA_KV_DISK")?.into(), descriptor, path })
    }

    fn is(&self, state: &str) -> bool {
        self.controls.join(state).exists()
    }

    fn await_motion(&self) {
        while self.is("stuck") {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// How much of a write it takes: `None` for all, and 0 for an error.
    fn room(&self, len: usize) -> Option<usize> {
        static WAS_FULL: AtomicBool = AtomicBool::new(false);
        self.await_motion();
        let is_full = self.is("full");
        let was_full = WAS_FULL.swap(is_full, Relaxed);
        is_full.then_some(if was_full { 0 } else { len / 2 })
    }

    fn sync(&self) -> io::Result<()> {
        /// The files that have lost data.
        static SPOILT: Mutex<Vec<u64>> = Mutex::new(Vec::new());
        let file = fs::metadata(&self.descriptor)?;
        let mut line = String::from("folder");
        if file.is_dir() {
            for entry in fs::read_dir(&self.path)? {
                let entry = entry?;
                if let Ok(inode) = self.keep(&entry.path()) {
                    line += &format!(" {}={inode}", entry.file_name().display());
                }
            }
        } else {
            // It may have been deleted.
            let _ = self.keep(&self.path);
            line = format!("file {} {}", file.ino(), file.len());
        }
        thread::sleep(SYNC_TIME);
        self.await_motion();
        let mut spoilt = SPOILT.lock().expect("nothing panics with it");
        if self.is("broken") {
            spoilt.extend(file.is_file().then(|| file.ino()));
            return Err(io::Error::from_raw_os_error(libc::EIO));
        } else if spoilt.contains(&file.ino()) {
            return Ok(());
        }
        let mut synced =
            File::options().append(true).create(true).open(self.controls.join("synced"))?;
        synced.write_all((line + "\n").as_bytes())
    }

    fn keep(&self, path: &Path) -> io::Result<u64> {
        let inode = fs::metadata(path)?.ino();
        match fs::hard_link(path, self.controls.join(inode.to_string())) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Ok(inode),
        }
    }
}

fn fail(code: c_int) -> c_int {
    // SAFETY: the C library gives each thread an `errno` that lives as long as the thread.
    unsafe { *libc::__errno_location() = code };
    -1
}

/// # Safety
///
/// As for the C library's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn write(fd: c_int, bytes: *const c_void, len: usize) -> isize {
    match Target::of(fd).and_then(|target| target.room(len)) {
        Some(0) => fail(libc::ENOSPC) as isize,
        // SAFETY: the caller's bytes, or the first of them.
        room => unsafe { libc::syscall(libc::SYS_write, fd, bytes, room.unwrap_or(len)) as isize },
    }
}

/// # Safety
///
/// As for the C library's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn writev(fd: c_int, slices: *const libc::iovec, count: c_int) -> isize {
    if Target::of(fd).is_none() {
        // SAFETY: the caller's own arguments.
        return unsafe { libc::syscall(libc::SYS_writev, fd, slices, count) as isize };
    }
    // SAFETY: the caller gives `count` slices.
    let slices = unsafe { std::slice::from_raw_parts(slices, count as usize) };
    // A write may always be short.
    let first = slices.iter().find(|slice| slice.iov_len > 0);
    // SAFETY: one of the caller's slices.
    first.map_or(0, |slice| unsafe { write(fd, slice.iov_base, slice.iov_len) })
}

/// Notes what is now on the disk.
#[unsafe(no_mangle)]
pub extern "C" fn fsync(fd: c_int) -> c_int {
    let outcome = Target::of(fd).map_or(Ok(()), |target| target.sync());
    outcome.map_or_else(|error| fail(error.raw_os_error().unwrap_or(libc::EIO)), |()| 0)
}

/// The same.
#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(fd: c_int) -> c_int {
    fsync(fd)
}
