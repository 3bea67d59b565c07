//! Creating and scheduling tasks.
//!
//! Wakers go anywhere, but futures need not be `Send`. That is sound because:
//!
//! 1. A runnable is run only by the executor that owns its `home` inbox.
//! 2. A future that holds anything `!Send` is in that executor's queues or its `suspended` list.
//! 3. The executor empties those before it closes the inbox. So a runnable that a closed inbox
//!    gives back to another thread has never been polled, and came from [`spawn_remote`].

#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use async_task::{Builder, Schedule, ScheduleInfo, WithInfo};
use pin_project_lite::pin_project;

use super::{Executor, Inbox, JoinError, JoinHandle};

pub(crate) type Runnable = async_task::Runnable<Header>;

/// What a task is for. Shutdown ends tasks in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// Spawned by the program.
    User,
    /// Ends by itself soon after a connection is dropped, having delivered what was written.
    Cleanup,
    /// Serves the core for as long as it runs.
    Driver,
}

pub(crate) struct Header {
    pub(super) role: Role,
    aborted: AtomicBool,
    /// `None` for a blocking task, which runs once and is never woken.
    home: Option<Arc<Inbox>>,
}

impl Executor {
    pub(crate) fn spawn<F: Future + 'static>(
        &self,
        role: Role,
        future: F,
    ) -> JoinHandle<F::Output> {
        // SAFETY: `schedule` runs the task on this thread, and it starts in our queue (invariant 2).
        let (runnable, handle) =
            unsafe { create(role, Some(self.inbox.clone()), future, WithInfo(schedule)) };
        self.ready.borrow_mut().push_back(runnable);
        handle
    }
}

/// Spawns the future that `make` returns on the thread that owns `home`.
pub(crate) fn spawn_remote<F>(
    home: &Arc<Inbox>,
    make: impl FnOnce() -> F + Send + 'static,
) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + 'static,
{
    let future = async move { make().await };
    // SAFETY: until its first poll the future holds only `make`, which is `Send` (invariant 3).
    let (runnable, handle) =
        unsafe { create(Role::User, Some(home.clone()), future, WithInfo(schedule)) };
    runnable.schedule();
    handle
}

/// Wraps `job` as a task that any thread may run, once.
pub(crate) fn blocking_task<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> (Runnable, JoinHandle<T>) {
    // SAFETY: the future and its output are `Send`.
    unsafe { create(Role::User, None, async move { job() }, drop) }
}

/// # Safety
///
/// Whatever in `future` is not `Send` must be polled and dropped on one thread only.
unsafe fn create<F: Future + 'static>(
    role: Role,
    home: Option<Arc<Inbox>>,
    future: F,
    schedule: impl Schedule<Header> + Send + Sync + 'static,
) -> (Runnable, JoinHandle<F::Output>) {
    let builder = Builder::new().metadata(Header { role, aborted: AtomicBool::new(false), home });
    // SAFETY: the caller's promise; and the future borrows only its own header.
    let (runnable, task) = unsafe {
        builder.spawn_unchecked(
            |header| Supervised { header, key: None, future: Some(future) },
            schedule,
        )
    };
    let abort = Abort { header: NonNull::from(runnable.metadata()), waker: runnable.waker() };
    (runnable, JoinHandle::new(task.fallible(), abort))
}

/// The means to abort a task from any thread.
pub(super) struct Abort {
    header: NonNull<Header>,
    /// Also keeps the header allocated.
    waker: Waker,
}

// SAFETY: it is a shared reference to a `Header`, which is `Sync`, and a waker.
unsafe impl Send for Abort {}
// SAFETY: as for `Send`.
unsafe impl Sync for Abort {}

impl Abort {
    pub(super) fn abort(&self) {
        // SAFETY: the header lives as long as any waker of its task.
        unsafe { self.header.as_ref() }.aborted.store(true, Ordering::Release);
        self.waker.wake_by_ref();
    }
}

/// Queues a woken task at its home (invariant 1). On its own thread, that takes no lock.
fn schedule(runnable: Runnable, info: ScheduleInfo) {
    let mut remote = Some(runnable);
    Executor::with_current(|executor| {
        let is_home = |task: &mut Runnable| {
            task.metadata().home.as_ref().is_some_and(|home| Arc::ptr_eq(home, &executor.inbox))
        };
        let queue = if info.woken_while_running { &executor.yielded } else { &executor.ready };
        if let Some(task) = remote.take_if(is_home) {
            queue.borrow_mut().push_back(task);
        }
    });
    // Cloned because the task, and its header with it, may be gone before `push` returns.
    if let Some(task) = remote
        && let Some(home) = task.metadata().home.clone()
    {
        drop(home.push(task));
    }
}

pin_project! {
    /// Adds to a future: abort, panic isolation, and its entry in the `suspended` list.
    struct Supervised<'a, F> {
        header: &'a Header,
        key: Option<usize>,
        #[pin]
        future: Option<F>,
    }

    impl<F> PinnedDrop for Supervised<'_, F> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            // The panic hook has reported it, and there is nobody else to tell.
            let _ = catch_unwind(AssertUnwindSafe(|| this.future.set(None)));
            if let Some(key) = this.key.take() {
                Executor::with_current(|executor| executor.suspended.borrow_mut().remove(key));
            }
        }
    }
}

impl<F: Future> Future for Supervised<'_, F> {
    type Output = Result<F::Output, JoinError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let aborted = this.header.aborted.load(Ordering::Acquire);
        let Some(future) = this.future.as_pin_mut().filter(|_| !aborted) else {
            return Poll::Ready(Err(JoinError::cancelled()));
        };
        let poll = catch_unwind(AssertUnwindSafe(|| future.poll(cx)));
        if matches!(poll, Ok(Poll::Pending)) && this.key.is_none() {
            let entry = (this.header.role, cx.waker().clone());
            *this.key =
                Executor::with_current(|executor| executor.suspended.borrow_mut().insert(entry));
        }
        poll.map_or_else(
            |payload| Poll::Ready(Err(JoinError::panicked(payload))),
            |poll| poll.map(Ok),
        )
    }
}
