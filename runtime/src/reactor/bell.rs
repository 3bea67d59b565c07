//! The eventfd with which other threads end a core's sleep.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::FromRawFd;
use std::sync::Arc;

use super::{Interest, Watch, check};

#[derive(Clone)]
pub(crate) struct Bell(Arc<File>);

impl Bell {
    pub(crate) fn new() -> io::Result<Self> {
        // SAFETY: no pointers, and the new descriptor is ours alone.
        let file = unsafe {
            File::from_raw_fd(check(libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK))?)
        };
        Ok(Self(Arc::new(file)))
    }

    pub(crate) fn ring(&self) {
        // It fails only if the counter is full, and then the bell is ringing already.
        let _ = (&*self.0).write(&1u64.to_ne_bytes());
    }

    /// Returns the task that keeps the bell in the current core's wait.
    pub(crate) fn listen(self) -> io::Result<impl Future<Output = ()>> {
        let watch = Watch::new(self.0)?;
        Ok(async move {
            while watch.io(Interest::Read, |file| (&**file).read(&mut [0; 8])).await.is_ok() {
                watch.drained();
            }
        })
    }
}
