//! The epoll backend, edge-triggered.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use libc::{EPOLLERR, EPOLLET, EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLRDHUP, c_int, epoll_event};

use super::check;
use super::readiness::Readiness;

/// Events taken by one call.
const BATCH: usize = 256;

/// Asking epoll takes a system call, so a core that keeps running leaves quiet sockets alone for
/// this long.
const QUIET_PERIOD: Duration = Duration::from_micros(20);

pub(crate) struct Epoll {
    fd: OwnedFd,
    watched: RefCell<HashMap<RawFd, [Rc<Readiness>; 2]>>,
    quiet_until: Cell<Instant>,
    closed: Cell<bool>,
}

impl Epoll {
    pub(super) fn new() -> io::Result<Self> {
        // SAFETY: no pointers, and the new descriptor is ours alone.
        let fd = unsafe { OwnedFd::from_raw_fd(check(libc::epoll_create1(libc::EPOLL_CLOEXEC))?) };
        let quiet_until = Cell::new(Instant::now());
        Ok(Self { fd, watched: RefCell::default(), quiet_until, closed: Cell::new(false) })
    }

    pub(super) fn add(&self, fd: RawFd, directions: [Rc<Readiness>; 2]) -> io::Result<()> {
        self.control(libc::EPOLL_CTL_ADD, fd)?;
        self.watched.borrow_mut().insert(fd, directions);
        Ok(())
    }

    pub(super) fn remove(&self, fd: RawFd) {
        // It fails only for a descriptor that epoll has already forgotten.
        let _ = self.control(libc::EPOLL_CTL_DEL, fd);
        self.watched.borrow_mut().remove(&fd);
    }

    fn control(&self, operation: c_int, fd: RawFd) -> io::Result<c_int> {
        let events = (EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET) as u32;
        let mut event = epoll_event { events, u64: fd as u64 };
        // SAFETY: `event` outlives the call.
        check(unsafe { libc::epoll_ctl(self.fd.as_raw_fd(), operation, fd, &mut event) })
    }

    pub(super) fn poll(&self, now: Instant) -> bool {
        if now < self.quiet_until.get() {
            return false;
        }
        let found = self.wait(Some(Duration::ZERO));
        if !found {
            self.quiet_until.set(now + QUIET_PERIOD);
        }
        found
    }

    pub(super) fn wait(&self, timeout: Option<Duration>) -> bool {
        let millis = timeout.map_or(-1, |timeout| {
            c_int::try_from(timeout.as_nanos().div_ceil(1_000_000)).unwrap_or(c_int::MAX)
        });
        let mut events = [MaybeUninit::<epoll_event>::uninit(); BATCH];
        // SAFETY: `events` has room for `BATCH` entries.
        let result = check(unsafe {
            libc::epoll_wait(
                self.fd.as_raw_fd(),
                events.as_mut_ptr().cast(),
                BATCH as c_int,
                millis,
            )
        });
        let count = match result {
            Ok(count) => count as usize,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
            Err(error) => panic!("epoll_wait failed: {error}"),
        };
        let watched = self.watched.borrow();
        for event in &events[..count] {
            // SAFETY: the kernel has written the first `count` entries.
            let event = unsafe { event.assume_init() };
            let Some([read, write]) = watched.get(&(event.u64 as RawFd)) else { continue };
            let flags = event.events as c_int;
            if flags & (EPOLLERR | EPOLLHUP | EPOLLRDHUP) != 0 {
                read.hung_up.set(true);
            }
            if flags & EPOLLIN != 0 || read.hung_up.get() {
                read.signal();
            }
            if flags & (EPOLLOUT | EPOLLERR | EPOLLHUP) != 0 {
                write.signal();
            }
        }
        count > 0
    }

    pub(super) fn close(&self) {
        self.closed.set(true);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.get()
    }
}
