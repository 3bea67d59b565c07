//! Waiting for a task, and aborting it.

use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use async_task::FallibleTask;
use parking_lot::Mutex;

use super::budget;
use super::task::{Abort, Header};

/// Resolves to a task's output. Dropping it lets the task run on.
///
/// It is `Send` if the output is, and any executor can await it, tokio's too.
///
/// # Cancel safety
///
/// Awaiting `&mut JoinHandle` is cancel safe: the output stays in the task until it is returned.
pub struct JoinHandle<T> {
    /// `None` only during `drop`.
    task: Option<FallibleTask<Result<T, JoinError>, Header>>,
    abort: Abort,
}

impl<T> JoinHandle<T> {
    pub(super) fn new(task: FallibleTask<Result<T, JoinError>, Header>, abort: Abort) -> Self {
        Self { task: Some(task), abort }
    }

    /// Drops the task's future at its next await, on its own core.
    ///
    /// The handle then resolves, once the future is gone, to a [cancelled](JoinError::is_cancelled)
    /// error. A task that has finished keeps its output, and a blocking job that has started runs on.
    pub fn abort(&self) {
        self.abort.abort();
    }

    /// Whether the task has ended, in whatever way.
    pub fn is_finished(&self) -> bool {
        self.task.as_ref().is_none_or(FallibleTask::is_finished)
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let output = match &mut self.task {
            Some(task) => ready!(budget::spend(cx, |cx| Pin::new(task).poll(cx))),
            None => None,
        };
        Poll::Ready(output.unwrap_or_else(|| Err(JoinError::cancelled())))
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        if let Some(task) = self.task.take() {
            task.detach();
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("finished", &self.is_finished()).finish()
    }
}

/// Why a task gave no output: it panicked, was aborted, or its runtime shut down.
pub struct JoinError {
    /// The mutex only makes the error `Sync`.
    panic: Option<Mutex<Box<dyn Any + Send>>>,
}

impl JoinError {
    pub(super) fn cancelled() -> Self {
        Self { panic: None }
    }

    pub(super) fn panicked(payload: Box<dyn Any + Send>) -> Self {
        Self { panic: Some(Mutex::new(payload)) }
    }

    /// Whether the task was aborted, or its runtime shut down.
    pub fn is_cancelled(&self) -> bool {
        self.panic.is_none()
    }

    /// Whether the task panicked.
    pub fn is_panic(&self) -> bool {
        self.panic.is_some()
    }

    /// The panic's payload, for [`std::panic::resume_unwind`]; `None` if the task was cancelled.
    pub fn into_panic(self) -> Option<Box<dyn Any + Send>> {
        self.panic.map(Mutex::into_inner)
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(payload) = self.panic.as_ref().map(Mutex::lock) else {
            return f.write_str("the task was cancelled");
        };
        let literal = payload.downcast_ref::<&str>().copied();
        match literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str)) {
            Some(message) => write!(f, "the task panicked: {message}"),
            None => f.write_str("the task panicked"),
        }
    }
}

impl fmt::Debug for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JoinError({self})")
    }
}

impl std::error::Error for JoinError {}

impl From<JoinError> for std::io::Error {
    fn from(error: JoinError) -> Self {
        Self::other(error)
    }
}
