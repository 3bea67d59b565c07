//! Where a finished operation and its future meet, whichever comes first.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use slab::Slab;

use super::Buffer;

/// A result, and the buffer of an operation that had one.
type Outcome = (io::Result<()>, Option<Buffer>);

#[derive(Default)]
pub(super) struct Outcomes(RefCell<Slab<State>>);

enum State {
    Pending(Option<Waker>),
    Finished(Outcome),
    /// The future was dropped.
    Abandoned,
}

/// The operation's end. It must be finished.
#[derive(Debug)]
pub(super) struct Ticket(usize);

/// The future's end.
pub(super) struct Receipt<'a> {
    outcomes: &'a Outcomes,
    key: Option<usize>,
}

impl Outcomes {
    pub(super) fn open(&self) -> (Ticket, Receipt<'_>) {
        let key = self.0.borrow_mut().insert(State::Pending(None));
        (Ticket(key), Receipt { outcomes: self, key: Some(key) })
    }

    pub(super) fn finish(&self, ticket: Ticket, result: io::Result<()>, buffer: Option<Buffer>) {
        let finished = State::Finished((result, buffer));
        let before = std::mem::replace(&mut self.0.borrow_mut()[ticket.0], finished);
        match before {
            State::Pending(Some(waker)) => waker.wake(),
            State::Abandoned => drop(self.0.borrow_mut().remove(ticket.0)),
            _ => {}
        }
    }
}

impl Future for Receipt<'_> {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let key = self.key.expect("a receipt is not polled after it resolves");
        let mut states = self.outcomes.0.borrow_mut();
        if let State::Pending(waker) = &mut states[key] {
            *waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        self.key = None;
        let State::Finished(outcome) = states.remove(key) else {
            unreachable!("only dropping the receipt abandons it")
        };
        Poll::Ready(outcome)
    }
}

impl Drop for Receipt<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        let mut states = self.outcomes.0.borrow_mut();
        if let State::Finished(_) = std::mem::replace(&mut states[key], State::Abandoned) {
            states.remove(key);
        }
    }
}
