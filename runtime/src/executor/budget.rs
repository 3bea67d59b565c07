//! The fairness budget: a task whose I/O is always ready still has to yield.

use std::cell::Cell;
use std::task::{Context, Poll, ready};

/// Operations that one poll of a task may complete. Enough to amortise a turn of the loop.
const OPERATIONS_PER_POLL: u8 = 128;

thread_local! {
    /// `None` outside a task, where there is nobody to be fair to.
    static REMAINING: Cell<Option<u8>> = const { Cell::new(None) };
}

/// Runs one poll of a task with a full budget.
pub(crate) fn refill<R>(poll: impl FnOnce() -> R) -> R {
    REMAINING.set(Some(OPERATIONS_PER_POLL));
    let result = poll();
    REMAINING.set(None);
    result
}

/// Polls an operation if the budget allows, and charges for it if it completes.
pub(crate) fn spend<T>(
    cx: &mut Context<'_>,
    operation: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    if REMAINING.get() == Some(0) {
        cx.waker().wake_by_ref();
        return Poll::Pending;
    }
    let output = ready!(operation(cx));
    REMAINING.set(REMAINING.get().map(|remaining| remaining.saturating_sub(1)));
    Poll::Ready(output)
}
