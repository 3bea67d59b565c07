//! Slow work that the scribe gives to another thread, so that it can go on writing.

use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::{io, thread};

/// Work whose end unparks the thread that started it.
pub(super) struct Errand(Receiver<io::Result<()>>);

impl Errand {
    pub(super) fn start(work: impl FnOnce() -> io::Result<()> + Send + 'static) -> Self {
        let ((report, outcome), owner) = (mpsc::channel(), thread::current());
        let fallback = report.clone();
        let started = thread::Builder::new().name("rdma-kv-log".into()).spawn(move || {
            let _ = report.send(work());
            owner.unpark();
        });
        if let Err(error) = started {
            let reason = format!("cannot start a thread: {error}");
            let _ = fallback.send(Err(io::Error::new(error.kind(), reason)));
            thread::current().unpark();
        }
        Self(outcome)
    }

    /// Its outcome, once, if it has ended.
    pub(super) fn check(&self) -> Option<io::Result<()>> {
        match self.0.try_recv() {
            Err(TryRecvError::Empty) => None,
            outcome => Some(outcome.unwrap_or_else(|_| Err(panicked()))),
        }
    }

    pub(super) fn wait(self) -> io::Result<()> {
        let outcome = self.0.recv().unwrap_or_else(|_| Err(panicked()));
        // That wait may have used up a wake-up that was meant for something else.
        thread::current().unpark();
        outcome
    }
}

fn panicked() -> io::Error {
    io::Error::other("its thread has panicked")
}
