//! Places for tasks to wait.

use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};

/// Room for one waiting task. A later one takes the place of an earlier one.
#[derive(Default)]
pub(crate) struct Waiter(Cell<Option<Waker>>);

impl Waiter {
    /// Remembers the task, and returns `Pending`.
    pub(crate) fn wait<T>(&self, cx: &Context<'_>) -> Poll<T> {
        let same = self.0.take().filter(|waker| waker.will_wake(cx.waker()));
        self.0.set(same.or_else(|| Some(cx.waker().clone())));
        Poll::Pending
    }

    pub(crate) fn wake(&self) {
        if let Some(waker) = self.0.take() {
            waker.wake();
        }
    }
}

/// Room for a few waiting tasks, which are all woken together.
#[derive(Default)]
pub(crate) struct Waiters(RefCell<Vec<Waker>>);

impl Waiters {
    /// Remembers the task, and returns `Pending`.
    pub(crate) fn wait<T>(&self, cx: &Context<'_>) -> Poll<T> {
        let mut wakers = self.0.borrow_mut();
        if wakers.iter().any(|waker| waker.will_wake(cx.waker())) {
            return Poll::Pending;
        }
        // Tasks that have stopped waiting would pile up. Those that still wait come back, and find
        // one more place each time, so that this settles.
        if wakers.len() == wakers.capacity() && wakers.len() >= 8 {
            let places = wakers.len() + 1;
            wakers.drain(..).for_each(Waker::wake);
            wakers.reserve_exact(places);
        }
        wakers.push(cx.waker().clone());
        Poll::Pending
    }

    pub(crate) fn wake(&self) {
        self.0.borrow_mut().drain(..).for_each(Waker::wake);
    }
}
