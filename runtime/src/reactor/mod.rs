//! A core's one wait on file descriptors: io_uring, or epoll where that is forbidden or too old.

mod bell;
mod epoll;
mod readiness;
mod uring;
mod watch;

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub(crate) use self::bell::Bell;
use self::epoll::Epoll;
pub(crate) use self::readiness::Interest;
pub(crate) use self::uring::{Operation, OperationKey, Uring};
pub(crate) use self::watch::Watch;
use crate::IoBackend;

#[derive(Clone)]
pub(crate) enum Reactor {
    Uring(Rc<Uring>),
    Epoll(Rc<Epoll>),
}

impl Reactor {
    pub(crate) fn new(backend: IoBackend) -> io::Result<Self> {
        match backend {
            IoBackend::IoUring => Uring::new().map(|uring| Self::Uring(Rc::new(uring))),
            IoBackend::Epoll => Epoll::new().map(|epoll| Self::Epoll(Rc::new(epoll))),
        }
    }

    /// Submits what is queued and handles what is ready, without blocking. Tells whether anything was.
    pub(crate) fn poll(&self, now: Instant) -> bool {
        match self {
            Self::Uring(uring) => uring.poll(),
            Self::Epoll(epoll) => epoll.poll(now),
        }
    }

    /// Like [`poll`](Self::poll), but waits for an event or for `timeout`.
    pub(crate) fn block(&self, timeout: Option<Duration>) {
        match self {
            Self::Uring(uring) => uring.block(timeout),
            Self::Epoll(epoll) => drop(epoll.wait(timeout)),
        }
    }

    /// Ends every operation. Sockets that outlive the reactor get [`shut_down`] errors.
    pub(crate) fn close(&self) {
        match self {
            Self::Uring(uring) => uring.close(),
            Self::Epoll(epoll) => epoll.close(),
        }
    }

    fn is_closed(&self) -> bool {
        match self {
            Self::Uring(uring) => uring.is_closed(),
            Self::Epoll(epoll) => epoll.is_closed(),
        }
    }
}

/// The error of a connection that has outlived its runtime.
pub(crate) fn shut_down() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the runtime has shut down")
}

/// Turns a system call's -1 into the thread's last error.
pub(crate) fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
