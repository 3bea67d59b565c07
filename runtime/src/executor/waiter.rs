//! A place for a task to wait.

use std::cell::Cell;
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
