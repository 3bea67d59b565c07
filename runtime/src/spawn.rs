//! Starting tasks from within the runtime.

use std::future::poll_fn;
use std::io;
use std::task::Poll;

use crate::event_loop::Core;
use crate::executor::Role;
use crate::{Builder, JoinHandle};

/// Runs `future` on this thread, as a runtime of one core. See [`Builder::block_on`].
///
/// # Errors
///
/// If the core cannot start, or this thread is a core already.
pub fn block_on<F: Future>(future: F) -> io::Result<F::Output> {
    Builder::new().cores(1).block_on(future)
}

/// Runs `future` as a task on this core, where it stays. A panic in it ends only that task.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn spawn<F: Future + 'static>(future: F) -> JoinHandle<F::Output> {
    Core::with(|core| core.spawn(Role::User, future))
}

/// Calls `make` on `core`, and runs the future that it returns there. That need not be `Send`.
///
/// # Panics
///
/// Outside a runtime, or if there is no such core.
#[track_caller]
pub fn spawn_on<F>(core: usize, make: impl FnOnce() -> F + Send + 'static) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + 'static,
{
    Core::with(|current| current.handle().spawn_on(core, make))
}

/// Runs a task on every core, this one too, and returns their handles in the order of the cores.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn spawn_on_all<F>(
    make: impl FnOnce() -> F + Clone + Send + 'static,
) -> Vec<JoinHandle<F::Output>>
where
    F: Future<Output: Send> + 'static,
{
    Core::with(|core| core.handle().spawn_on_all(make))
}

/// Runs `job` on a thread where it may block. See [`Handle::spawn_blocking`](crate::Handle::spawn_blocking).
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn spawn_blocking<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    Core::with(|core| core.handle().spawn_blocking(job))
}

/// The number of this core, from 0.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn current_core() -> usize {
    Core::with(Core::index)
}

/// Lets the core run its other tasks and poll for I/O before this task goes on.
///
/// # Cancel safety
///
/// Cancel safe: it holds nothing.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
