//! Seeded faults under a queue pair, for this project's own tests.
//!
//! Operations wait in a short queue for a random number of the loop's turns, writes are cut short,
//! messages are held back, and the connection can be cut at a chosen step. No clock is involved, so
//! with both ends on one core a seed replays exactly.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures::future::LocalBoxFuture;

use super::link::{Gather, GrantKey, LINGER, Landing, Link, Op};
use super::outcomes::{Outcomes, Ticket};
use super::{Buffer, Grant, Message, Region};
use crate::event_loop::Core;
use crate::executor::{Role, Waiter, Waiters};
use crate::time::timeout;
use crate::yield_now;

thread_local! {
    static PLAN: Cell<Option<Faults>> = const { Cell::new(None) };
}

/// The faults of the next connections that this thread makes. No part of the stable API.
#[derive(Clone, Copy, Debug)]
pub struct Faults {
    /// Decides every delay and length.
    pub seed: u64,
    /// The connection that carries out the operation with this number, counted over all of this
    /// thread's, ends instead.
    pub cut_at: Option<u64>,
}

/// Sets or clears this thread's faults, and returns what was left of the last ones.
pub fn inject(faults: Option<Faults>) -> Option<Faults> {
    PLAN.replace(faults)
}

/// Puts the faults, if there are any, between `inner` and its queue pair.
pub(super) fn wrap(inner: Rc<dyn Link>) -> Rc<dyn Link> {
    let Some(plan) = PLAN.get() else { return inner };
    PLAN.set(Some(Faults { seed: plan.seed.wrapping_mul(31).wrapping_add(1), ..plan }));
    let link = Rc::new(Faulty {
        inner,
        random: Cell::new(plan.seed),
        queue: RefCell::default(),
        closing: Cell::new(false),
        senders: Waiters::default(),
        worker: Waiter::default(),
        closer: Waiter::default(),
    });
    let faulty = link.clone();
    let worker = async move {
        let closed = async {
            poll_fn(
                |cx| if faulty.closing.get() { Poll::Ready(()) } else { faulty.closer.wait(cx) },
            )
            .await;
            let _ = timeout(LINGER, poll_fn(|cx| faulty.poll_flush(cx))).await;
            faulty.inner.close();
        };
        futures::join!(faulty.work(), closed);
    };
    Core::with(|core| core.spawn(Role::Cleanup, worker));
    link
}

struct Faulty {
    inner: Rc<dyn Link>,
    random: Cell<u64>,
    queue: RefCell<VecDeque<(Op, Buffer, Option<Ticket>)>>,
    closing: Cell<bool>,
    senders: Waiters,
    worker: Waiter,
    closer: Waiter,
}

impl Faulty {
    const DEPTH: usize = 2;

    /// SplitMix64.
    fn below(&self, bound: usize) -> usize {
        self.random.set(self.random.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
        let mix = |x: u64, (shift, factor): (u32, u64)| (x ^ x >> shift).wrapping_mul(factor);
        let steps = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb), (31, 1)];
        (steps.into_iter().fold(self.random.get(), mix) % bound as u64) as usize
    }

    async fn work(&self) {
        let next = |cx: &mut Context<'_>| match self.queue.borrow().front() {
            None if !self.closing.get() => self.worker.wait(cx),
            next => Poll::Ready(next.map(|&(op, ..)| op)),
        };
        while let Some(op) = poll_fn(next).await {
            for _ in 0..self.below(4) {
                yield_now().await;
            }
            if let Some(plan @ Faults { cut_at: Some(step), .. }) = PLAN.get() {
                PLAN.set(Some(Faults { cut_at: step.checked_sub(1), ..plan }));
                if step == 0 {
                    self.inner.close();
                }
            }
            let room = poll_fn(|cx| self.inner.poll_room(cx, op.notifies())).await;
            let (op, buffer, ticket) =
                self.queue.borrow_mut().pop_front().expect("only we take from it");
            match (room, ticket) {
                (Ok(()), Some(ticket)) => self.inner.start(op, buffer, ticket),
                (Ok(()), None) => drop(
                    self.inner.copy(op, &mut Gather::new(&[IoSlice::new(&buffer)], usize::MAX)),
                ),
                (Err(error), Some(ticket)) => {
                    self.outcomes().finish(ticket, Err(error), Some(buffer))
                }
                (Err(_), None) => {}
            }
            self.senders.wake();
        }
    }

    fn push(&self, op: Op, buffer: Buffer, ticket: Option<Ticket>) {
        self.queue.borrow_mut().push_back((op, buffer, ticket));
        self.worker.wake();
    }
}

impl Link for Faulty {
    fn outcomes(&self) -> &Outcomes {
        self.inner.outcomes()
    }

    fn poll_room(&self, cx: &mut Context<'_>, _notifies: bool) -> Poll<io::Result<()>> {
        match self.inner.poll_room(cx, false) {
            _ if self.closing.get() => Poll::Ready(Err(super::link::Ending::Closed.error())),
            Poll::Ready(Ok(())) if self.queue.borrow().len() == Self::DEPTH => {
                self.senders.wait(cx)
            }
            room => room,
        }
    }

    fn start(&self, op: Op, buffer: Buffer, ticket: Ticket) {
        self.push(op, buffer, Some(ticket));
    }

    fn copy(&self, op: Op, data: &mut Gather<'_>) -> io::Result<()> {
        let mut len = data.len();
        if matches!(op, Op::Write { .. }) && len > 0 {
            len = len.min(1 + self.below(2 * len)).min(super::link::COPIED_BYTES);
        }
        let (op, mut buffer) = (op.piece(0, len == data.len()), Buffer::with_capacity(len)?);
        data.take(len, |bytes| buffer.extend_from_slice(bytes));
        self.push(op, buffer, None);
        Ok(())
    }

    fn grant(
        self: Rc<Self>,
        region: &Region,
        range: Range<usize>,
    ) -> LocalBoxFuture<'_, io::Result<Grant>> {
        self.inner.clone().grant(region, range)
    }

    fn landing(&self, buffer: &Buffer, is_sparing: bool) -> Landing {
        // So that the copying of reads meets faults too, with no device.
        if is_sparing && self.below(2) == 0 {
            Landing::Private
        } else {
            self.inner.landing(buffer, is_sparing)
        }
    }

    fn revoke(&self, key: GrantKey) {
        self.inner.revoke(key);
    }

    fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.queue.borrow().is_empty() {
            self.inner.poll_flush(cx)
        } else {
            self.senders.wait(cx)
        }
    }

    fn poll_recv(&self, cx: &mut Context<'_>, out: &mut [u8]) -> Poll<io::Result<Option<Message>>> {
        if self.below(3) == 0 {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.inner.poll_recv(cx, out)
    }

    fn close(&self) {
        self.closing.set(true);
        self.senders.wake();
        self.worker.wake();
        self.closer.wake();
    }
}
