//! The script that a server is running, as `SCRIPT KILL` sees it from any core.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

const IDLE: u8 = 0;
const KILLABLE: u8 = 1;
const WRITING: u8 = 2;
const KILLED: u8 = 3;

/// One word settles the race between a kill and a first write. It publishes nothing else.
#[derive(Default)]
pub(crate) struct Running(AtomicU8);

pub(crate) enum KillError {
    Idle,
    HasWritten,
}

/// Held for as long as the script runs.
pub(crate) struct Turn<'a>(&'a AtomicU8);

impl Running {
    /// The caller sees to it that a server runs one script at a time.
    pub(crate) fn begin(&self) -> Turn<'_> {
        self.0.store(KILLABLE, Relaxed);
        Turn(&self.0)
    }

    pub(crate) fn kill(&self) -> Result<(), KillError> {
        match self.0.compare_exchange(KILLABLE, KILLED, Relaxed, Relaxed) {
            Err(IDLE) => Err(KillError::Idle),
            Err(WRITING) => Err(KillError::HasWritten),
            _ => Ok(()),
        }
    }
}

impl Turn<'_> {
    pub(crate) fn is_killed(&self) -> bool {
        self.0.load(Relaxed) == KILLED
    }

    /// Refuses every kill from now on. It is too late if the script [is killed](Self::is_killed).
    pub(crate) fn protect(&self) {
        let _ = self.0.compare_exchange(KILLABLE, WRITING, Relaxed, Relaxed);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.store(IDLE, Relaxed);
    }
}
