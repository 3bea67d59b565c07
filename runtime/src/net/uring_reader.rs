//! The reading half of a socket under io_uring.
//!
//! A receive is in flight only while a task wants data, so a peer that floods is held back by the
//! kernel's own buffer.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::task::{Context, Poll};

use io_uring::{opcode, types::Fd};
use rustix::io::Errno;
use rustix::net::RecvFlags;
use socket2::Socket;

use crate::executor::Waiter;
use crate::reactor::{Operation, OperationKey, Uring, shut_down};

/// The buffer grows from one page while receives fill it, and shrinks back when they do not.
const SMALLEST: usize = 4 << 10;
const LARGEST: usize = 256 << 10;

/// A reader that asks for more than this expects it, and gets it straight from the kernel.
const UNCOPIED: usize = 64 << 10;

/// `IORING_RECVSEND_POLL_FIRST`: wait for data instead of first trying a read that would fail.
const POLL_FIRST: u16 = 1;

pub(super) struct Reader {
    socket: Rc<Socket>,
    uring: Rc<Uring>,
    state: RefCell<State>,
    waiter: Waiter,
}

#[derive(Default)]
struct State {
    /// Empty while the kernel has it.
    buffer: Vec<u8>,
    consumed: usize,
    phase: Phase,
}

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Idle,
    Receiving(OperationKey),
    Ended,
    Failed(i32),
}

impl Reader {
    pub(super) fn new(socket: Rc<Socket>, uring: Rc<Uring>) -> Rc<Self> {
        Rc::new(Self { socket, uring, state: RefCell::default(), waiter: Waiter::default() })
    }

    pub(super) fn poll_read(
        self: &Rc<Self>,
        cx: &Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.state.borrow_mut();
        let count = out.len().min(state.buffer.len() - state.consumed);
        if count > 0 {
            out[..count].copy_from_slice(&state.buffer[state.consumed..][..count]);
            state.consumed += count;
            return Poll::Ready(Ok(count));
        }
        match state.phase {
            _ if self.uring.is_closed() => return Poll::Ready(Err(shut_down())),
            Phase::Ended => return Poll::Ready(Ok(0)),
            Phase::Failed(code) => return Poll::Ready(Err(io::Error::from_raw_os_error(code))),
            Phase::Idle if out.len() > UNCOPIED => {
                match rustix::net::recv(&*self.socket, out, RecvFlags::DONTWAIT) {
                    Err(Errno::AGAIN | Errno::INTR) => self.receive(state, SMALLEST),
                    received => return Poll::Ready(Ok(received?.0)),
                }
            }
            Phase::Idle => self.receive(state, LARGEST),
            Phase::Receiving(_) => {}
        }
        self.waiter.wait(cx)
    }

    fn receive(self: &Rc<Self>, state: &mut State, most: usize) {
        let (used, capacity) = (state.buffer.len(), state.buffer.capacity());
        let wanted = match used {
            _ if used == capacity => capacity * 4,
            _ if used < capacity / 8 => capacity / 2,
            _ => capacity,
        };
        let wanted = wanted.clamp(SMALLEST, most);
        if wanted != capacity {
            state.buffer = Vec::with_capacity(wanted);
        }
        state.buffer.clear();
        state.consumed = 0;

        let was_drained = used < capacity && self.uring.can_poll_first();
        let entry = opcode::Recv::new(
            Fd(self.socket.as_raw_fd()),
            state.buffer.as_mut_ptr(),
            wanted as u32,
        )
        .ioprio(if was_drained { POLL_FIRST } else { 0 })
        .build();
        // SAFETY: `self` owns the buffer, and does not touch its spare capacity while `Receiving`.
        state.phase = Phase::Receiving(unsafe { self.uring.push(entry, self.clone()) });
    }

    pub(super) fn cancel(&self) {
        if let Phase::Receiving(key) = self.state.borrow().phase {
            self.uring.cancel(key);
        }
    }
}

impl Operation for Reader {
    fn complete(self: Rc<Self>, result: i32) {
        let mut state = self.state.borrow_mut();
        state.phase = match result {
            1.. => {
                // SAFETY: the kernel has written this many bytes, within the length it was given.
                unsafe { state.buffer.set_len(result as usize) };
                Phase::Idle
            }
            0 => Phase::Ended,
            _ if -result == libc::EINTR => Phase::Idle,
            _ => Phase::Failed(-result),
        };
        self.waiter.wake();
    }
}
