//! The writing half of a socket under io_uring.
//!
//! Writes gather in one buffer while the kernel has the other. Completions send what has gathered,
//! so a task that does not wait for its write is not woken for it.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use io_uring::opcode;
use io_uring::types::Fd;
use socket2::Socket;

use crate::event_loop::Core;
use crate::executor::{Role, Waiter};
use crate::internal::Spares;
use crate::reactor::{Interest, Operation, OperationKey, Uring, shut_down};
use crate::time::timeout;

/// The most that each of the two buffers holds.
const LIMIT: usize = 256 << 10;

/// A write of this many bytes goes to the kernel from where it is, in a system call of its own.
const UNCOPIED: usize = 16 << 10;

/// How long a dropped stream waits for its peer to take what was written.
const LINGER: Duration = Duration::from_secs(10);

thread_local! {
    static SPARES: Spares = Spares::default();
}

pub(super) struct Writer {
    socket: Rc<Socket>,
    uring: Rc<Uring>,
    state: RefCell<State>,
    waiter: Waiter,
}

#[derive(Default)]
struct State {
    /// The kernel's, while `operation` is set.
    sending: Vec<u8>,
    sent: usize,
    operation: Option<OperationKey>,
    gathered: Vec<u8>,
    error: Option<i32>,
}

impl Writer {
    pub(super) fn new(socket: Rc<Socket>, uring: Rc<Uring>) -> Rc<Self> {
        Rc::new(Self { socket, uring, state: RefCell::default(), waiter: Waiter::default() })
    }

    pub(super) fn poll_write(
        self: &Rc<Self>,
        cx: &Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.state.borrow_mut();
        self.check(state)?;
        let idle = state.operation.is_none();
        if bufs.iter().any(|buf| buf.len() >= UNCOPIED) {
            let (bufs, flags) = (
                &bufs[..bufs.len().min(libc::UIO_MAXIOV as usize)],
                libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT,
            );
            match idle.then(|| self.socket.send_vectored_with_flags(bufs, flags)) {
                Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.await_room(state)
                }
                Some(sent) => return Poll::Ready(sent),
                None => {}
            }
            return self.waiter.wait(cx);
        }
        let buffer = if idle { &mut state.sending } else { &mut state.gathered };
        let before = buffer.len();
        if before == LIMIT {
            return self.waiter.wait(cx);
        }
        if buffer.capacity() == 0 {
            *buffer = SPARES.with(Spares::take);
        }
        for buf in bufs {
            buffer.extend_from_slice(&buf[..buf.len().min(LIMIT - buffer.len())]);
        }
        let count = buffer.len() - before;
        if idle && count > 0 {
            self.send(state);
        }
        Poll::Ready(Ok(count))
    }

    pub(super) fn poll_flush(&self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        let state = self.state.borrow();
        self.check(&state)?;
        if state.sending.is_empty() && state.gathered.is_empty() {
            Poll::Ready(Ok(()))
        } else {
            self.waiter.wait(cx)
        }
    }

    fn check(&self, state: &State) -> io::Result<()> {
        match state.error {
            _ if self.uring.is_closed() => Err(shut_down()),
            Some(code) => Err(io::Error::from_raw_os_error(code)),
            None => Ok(()),
        }
    }

    fn send(self: &Rc<Self>, state: &mut State) {
        let rest = &state.sending[state.sent..];
        let entry =
            opcode::Send::new(Fd(self.socket.as_raw_fd()), rest.as_ptr(), rest.len() as u32)
                .flags(libc::MSG_NOSIGNAL)
                .build();
        // SAFETY: `self` owns `sending`, and does not change it while `operation` is set.
        state.operation = Some(unsafe { self.uring.push(entry, self.clone()) });
    }

    fn await_room(self: &Rc<Self>, state: &mut State) {
        state.operation =
            Some(self.uring.watch(self.socket.as_raw_fd(), Interest::Write, self.clone()));
    }

    /// Sees to what is still unsent when the stream is dropped.
    pub(super) fn linger(self: &Rc<Self>) {
        if self.state.borrow().operation.is_none() {
            return;
        }
        let writer = self.clone();
        let linger = async move {
            let _ = timeout(LINGER, poll_fn(|cx| writer.poll_flush(cx))).await;
            let mut state = writer.state.borrow_mut();
            if let Some(key) = state.operation {
                state.error = Some(libc::ETIMEDOUT);
                writer.uring.cancel(key);
            }
        };
        Core::try_with(|core| core.spawn(Role::Cleanup, linger));
    }
}

impl Operation for Writer {
    fn complete(self: Rc<Self>, result: i32) {
        let state = &mut *self.state.borrow_mut();
        state.operation = None;
        match usize::try_from(result) {
            // It only waited for room.
            Ok(_) if state.sending.is_empty() => {}
            Ok(count) => state.sent += count,
            Err(_) if -result == libc::EINTR => {}
            Err(_) => state.error = Some(-result),
        }
        if state.sent == state.sending.len() {
            let mut sent = mem::replace(&mut state.sending, mem::take(&mut state.gathered));
            sent.clear();
            // A runtime may be dropped while its thread exits.
            let _ = SPARES.try_with(|spares| spares.give(sent));
            state.sent = 0;
        }
        if !state.sending.is_empty() && self.check(state).is_ok() {
            self.send(state);
        }
        self.waiter.wake();
    }
}
