//! Readiness-based I/O on a non-blocking descriptor, over either backend.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::task::{Context, Poll};

use super::readiness::Readiness;
use super::{Interest, Reactor, shut_down};
use crate::event_loop::Core;
use crate::executor::budget;

/// Owns a non-blocking descriptor. One task at a time may wait in each direction.
pub(crate) struct Watch<T: AsRawFd> {
    io: T,
    reactor: Reactor,
    /// Indexed by [`Interest`].
    directions: [Rc<Readiness>; 2],
}

impl<T: AsRawFd> Watch<T> {
    pub(crate) fn new(io: T) -> io::Result<Self> {
        let reactor = Core::with(|core| core.reactor().clone());
        let directions = [Rc::default(), Rc::default()];
        if let Reactor::Epoll(epoll) = &reactor {
            epoll.add(io.as_raw_fd(), directions.clone())?;
        }
        Ok(Self { io, reactor, directions })
    }

    pub(crate) fn get(&self) -> &T {
        &self.io
    }

    /// Calls `attempt` each time the descriptor may be ready, until it does not say `WouldBlock`.
    pub(crate) async fn io<R>(
        &self,
        interest: Interest,
        mut attempt: impl FnMut(&T) -> io::Result<R>,
    ) -> io::Result<R> {
        poll_fn(|cx| budget::spend(cx, |cx| self.poll_io(cx, interest, &mut attempt))).await
    }

    pub(crate) fn poll_io<R>(
        &self,
        cx: &mut Context<'_>,
        interest: Interest,
        mut attempt: impl FnMut(&T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        if self.reactor.is_closed() {
            return Poll::Ready(Err(shut_down()));
        }
        let readiness = &self.directions[interest as usize];
        while !readiness.exhausted.get() {
            match attempt(&self.io) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    readiness.exhausted.set(true)
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return Poll::Ready(result),
            }
        }
        if let Reactor::Uring(uring) = &self.reactor
            && readiness.poll.get().is_none()
        {
            readiness.poll.set(Some(uring.watch(self.io.as_raw_fd(), interest, readiness.clone())));
        }
        readiness.waiter.wait(cx)
    }

    /// Notes that the last read took all there was, which saves the call that would say so.
    pub(crate) fn drained(&self) {
        let readiness = &self.directions[Interest::Read as usize];
        readiness.exhausted.set(!readiness.hung_up.get());
    }
}

impl<T: AsRawFd> Drop for Watch<T> {
    fn drop(&mut self) {
        match &self.reactor {
            Reactor::Epoll(epoll) => epoll.remove(self.io.as_raw_fd()),
            Reactor::Uring(uring) => {
                for key in self.directions.iter().filter_map(|readiness| readiness.poll.get()) {
                    // Now, since a pending poll would keep the file open, and its port bound.
                    uring.cancel(key);
                    uring.flush();
                }
            }
        }
    }
}
