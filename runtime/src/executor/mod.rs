//! Runs `!Send` tasks on one thread. There is no I/O in here.

pub(crate) mod budget;
mod inbox;
mod join;
mod park;
mod sync;
mod task;
mod waiter;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use slab::Slab;

pub use self::join::{JoinError, JoinHandle};
pub(crate) use self::park::{Driver, park};
pub(crate) use self::task::{Role, Runnable, blocking_task, spawn_remote};
pub(crate) use self::waiter::{Waiter, Waiters};

pub(crate) type Inbox = inbox::Inbox<Runnable>;

/// Tasks run between two submissions: enough to batch I/O, few enough to keep it flowing.
const TASKS_PER_TURN: usize = 128;

thread_local! {
    static CURRENT: RefCell<Option<Rc<Executor>>> = const { RefCell::new(None) };
}

pub(crate) struct Executor {
    inbox: Arc<Inbox>,
    ready: RefCell<VecDeque<Runnable>>,
    /// Tasks that woke themselves. They wait for the next turn, so that a yield lets I/O in.
    yielded: RefCell<VecDeque<Runnable>>,
    /// Every task that has been polled and has not ended, so that shutdown can reach it.
    suspended: RefCell<Slab<(Role, Waker)>>,
    /// Tasks up to this role are dropped instead of run.
    cancelled: Cell<Option<Role>>,
}

impl Executor {
    /// Makes this thread the home of the tasks sent to `inbox`, until [`close`](Self::close).
    pub(crate) fn enter(inbox: Arc<Inbox>) -> Rc<Self> {
        let executor = Rc::new(Self {
            inbox,
            ready: VecDeque::with_capacity(TASKS_PER_TURN).into(),
            // A task may first yield long after a program has stopped allocating.
            yielded: VecDeque::with_capacity(TASKS_PER_TURN).into(),
            suspended: RefCell::default(),
            cancelled: Cell::new(None),
        });
        CURRENT.set(Some(executor.clone()));
        executor
    }

    /// Makes `executor` this thread's, and returns the one that was.
    pub(crate) fn swap(executor: Option<Rc<Self>>) -> Option<Rc<Self>> {
        CURRENT.replace(executor)
    }

    /// Calls `f` with this thread's executor. A waker may do so while the thread is exiting.
    fn with_current<R>(f: impl FnOnce(&Self) -> R) -> Option<R> {
        CURRENT.try_with(|current| current.borrow().as_deref().map(f)).ok().flatten()
    }

    pub(crate) fn inbox(&self) -> &Arc<Inbox> {
        &self.inbox
    }

    /// Runs ready tasks, up to the turn's budget, and returns how many.
    pub(crate) fn run(&self) -> usize {
        let mut count = 0;
        while count < TASKS_PER_TURN {
            let Some(task) = self.ready.borrow_mut().pop_front() else { break };
            if Some(task.metadata().role) > self.cancelled.get() {
                budget::refill(|| task.run());
            }
            count += 1;
        }
        count
    }

    /// Lines up the tasks that yielded or were woken by other threads, and tells whether there is
    /// any reason for another turn.
    pub(crate) fn gather(&self) -> bool {
        let mut ready = self.ready.borrow_mut();
        let notified = self.inbox.drain_into(&mut ready);
        let mut yielded = self.yielded.borrow_mut();
        if !yielded.is_empty() {
            ready.append(&mut yielded);
        }
        notified || !ready.is_empty()
    }

    /// Whether any task of `role` has yet to end.
    pub(crate) fn has_tasks(&self, role: Role) -> bool {
        self.suspended.borrow().iter().any(|(_, task)| task.0 == role)
            || self.ready.borrow().iter().any(|task| task.metadata().role == role)
    }

    /// Has the coming turns drop every task up to `role`, and any spawned later.
    pub(crate) fn cancel(&self, role: Role) {
        self.cancelled.set(Some(role));
        let suspended = self.suspended.borrow();
        suspended
            .iter()
            .filter(|(_, task)| task.0 <= role)
            .for_each(|(_, task)| task.1.wake_by_ref());
    }

    /// Drops every task, here on its own thread, and only then closes the inbox.
    pub(crate) fn close(&self) {
        self.cancel(Role::Driver);
        while self.gather() || !self.suspended.borrow().is_empty() {
            if self.run() == 0 {
                // Another thread has begun to wake a task, and is about to push it.
                std::thread::yield_now();
            }
        }
        CURRENT.set(None);
        drop(self.inbox.close());
    }
}
