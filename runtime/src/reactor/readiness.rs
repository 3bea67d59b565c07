//! What is known about whether a descriptor is ready.

use std::cell::Cell;
use std::rc::Rc;

use super::{Operation, OperationKey};
use crate::executor::Waiter;

#[derive(Clone, Copy)]
pub(crate) enum Interest {
    Read,
    Write,
}

/// One direction of a descriptor.
#[derive(Default)]
pub(super) struct Readiness {
    /// Set once a call has found nothing to do, and cleared by the next event.
    pub(super) exhausted: Cell<bool>,
    /// After a hang-up, a short read no longer proves that there is nothing more to learn.
    pub(super) hung_up: Cell<bool>,
    /// The io_uring poll that is waiting for the next event.
    pub(super) poll: Cell<Option<OperationKey>>,
    pub(super) waiter: Waiter,
}

impl Readiness {
    pub(super) fn signal(&self) {
        self.exhausted.set(false);
        self.waiter.wake();
    }
}

impl Operation for Readiness {
    fn complete(self: Rc<Self>, _result: i32) {
        // Whatever went wrong, the next call on the descriptor reports it.
        self.poll.set(None);
        self.signal();
    }
}
