//! The script or function that a server is running, as `KILL` and `FUNCTION STATS` see it from any
//! core.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

/// Each kind is stopped by a command of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Routine {
    Script,
    Function,
}

/// What is told of a function while it runs.
pub(crate) struct Invocation {
    pub(crate) name: Box<str>,
    /// The client's request, in RESP.
    pub(crate) request: Vec<u8>,
    pub(crate) started: Instant,
}

#[derive(Default)]
pub(crate) struct Running {
    /// The lock settles the race between a kill and a first write.
    run: Mutex<Option<Run>>,
    /// Set under that lock. It publishes nothing else.
    is_killed: AtomicBool,
}

struct Run {
    /// A script has none.
    invocation: Option<Arc<Invocation>>,
    has_written: bool,
}

pub(crate) enum KillError {
    Idle,
    HasWritten,
    /// What runs is of the other kind.
    Mismatch,
}

/// Held for as long as the script or function runs.
pub(crate) struct Turn<'a> {
    running: &'a Running,
    is_protected: bool,
}

impl Run {
    fn routine(&self) -> Routine {
        if self.invocation.is_some() { Routine::Function } else { Routine::Script }
    }
}

impl Running {
    /// For a function, or without an `invocation` for a script. The caller sees to it that a server
    /// runs one at a time.
    pub(crate) fn begin(&self, invocation: Option<Invocation>) -> Turn<'_> {
        let run = &mut *self.run.lock();
        *run = Some(Run { invocation: invocation.map(Arc::new), has_written: false });
        self.is_killed.store(false, Relaxed);
        Turn { running: self, is_protected: false }
    }

    pub(crate) fn routine(&self) -> Option<Routine> {
        self.run.lock().as_ref().map(Run::routine)
    }

    pub(crate) fn invocation(&self) -> Option<Arc<Invocation>> {
        self.run.lock().as_ref()?.invocation.clone()
    }

    pub(crate) fn kill(&self, routine: Routine) -> Result<(), KillError> {
        match &*self.run.lock() {
            None => Err(KillError::Idle),
            Some(run) if run.has_written => Err(KillError::HasWritten),
            Some(run) if run.routine() != routine => Err(KillError::Mismatch),
            Some(_) => {
                self.is_killed.store(true, Relaxed);
                Ok(())
            }
        }
    }
}

impl Turn<'_> {
    pub(crate) fn is_killed(&self) -> bool {
        self.running.is_killed.load(Relaxed)
    }

    /// Refuses every kill from now on. It is too late if the script [is killed](Self::is_killed).
    pub(crate) fn protect(&mut self) {
        if !std::mem::replace(&mut self.is_protected, true)
            && let Some(run) = &mut *self.running.run.lock()
        {
            run.has_written = !self.is_killed();
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.running.run.lock() = None;
    }
}
