//! Bounded channels, between tasks on one core or across cores.
//!
//! The ends are `Send` if the values are, and then work on any thread and under any executor. With
//! values that are not, such as an `Rc` or a queue pair, the channel is local to its core. Waking a
//! task on the same core never involves another.
//!
//! For a single reply, use [`futures::channel::oneshot`].
//!
//! ```
//! use rdma_kv_runtime::{channel, spawn_on};
//!
//! # #[rdma_kv_runtime::main(cores = 2)]
//! # async fn main() {
//! let (sender, receiver) = channel::bounded(16);
//! spawn_on(1, async move || sender.send("from core 1").await);
//! assert_eq!(receiver.recv().await, Some("from core 1"));
//! assert_eq!(receiver.recv().await, None);
//! # }
//! ```

use std::fmt;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::Stream;

use crate::executor::budget;

/// Makes a channel that holds up to `capacity` values, however many senders it has. The room for
/// them is allocated now.
///
/// # Panics
///
/// If `capacity` is zero.
#[track_caller]
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    assert!(capacity > 0, "a channel's capacity must not be zero");
    let (sender, receiver) = async_channel::bounded(capacity);
    let stream = Box::pin(receiver.clone());
    (Sender(sender), Receiver { queue: Arc::new(Queue(receiver)), stream })
}

/// The sending end of a [channel](bounded). Each clone's values arrive in the order that it sent them.
pub struct Sender<T>(async_channel::Sender<T>);

impl<T> Sender<T> {
    /// Waits for room, and queues `value`.
    ///
    /// # Errors
    ///
    /// If every receiver is gone.
    ///
    /// # Cancel safety
    ///
    /// A future that is dropped before it resolves has sent nothing, and drops `value`.
    pub async fn send(&self, value: T) -> Result<(), SendError<T>> {
        within_budget(self.0.send(value)).await.map_err(|error| SendError(error.0))
    }

    /// Queues `value` if there is room now.
    ///
    /// # Errors
    ///
    /// If the channel is full, or every receiver is gone.
    pub fn try_send(&self, value: T) -> Result<(), TrySendError<T>> {
        self.0.try_send(value).map_err(|error| match error {
            async_channel::TrySendError::Full(value) => TrySendError::Full(value),
            async_channel::TrySendError::Closed(value) => TrySendError::Closed(value),
        })
    }
}

/// The receiving end of a [channel](bounded), and a [`Stream`] of its values. Each value goes to
/// one of the clones, and those still queued are dropped with the last.
pub struct Receiver<T> {
    queue: Arc<Queue<T>>,
    /// Boxed so that a receiver is `Unpin`, which `StreamExt::next` needs.
    stream: Pin<Box<async_channel::Receiver<T>>>,
}

/// Empties the channel once no receiver is left. Otherwise a sender would keep its own request
/// alive, and wait for ever for the reply.
struct Queue<T>(async_channel::Receiver<T>);

impl<T> Drop for Queue<T> {
    fn drop(&mut self) {
        self.0.close();
        while self.0.try_recv().is_ok() {}
    }
}

impl<T> Receiver<T> {
    /// Waits for the next value. `None` means that the channel is empty and every sender is gone.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no value is lost.
    pub async fn recv(&self) -> Option<T> {
        within_budget(self.queue.0.recv()).await.ok()
    }

    /// The next value, if one is queued now.
    pub fn try_recv(&self) -> Option<T> {
        self.queue.0.try_recv().ok()
    }
}

impl<T> Stream for Receiver<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        budget::spend(cx, |cx| self.stream.as_mut().poll_next(cx))
    }
}

/// Otherwise a task that another core keeps supplied would never yield.
async fn within_budget<F: Future>(operation: F) -> F::Output {
    let mut operation = pin!(operation);
    poll_fn(|cx| budget::spend(cx, |cx| operation.as_mut().poll(cx))).await
}

/// Every receiver is gone. It holds the value that was not sent.
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the channel has no receiver")]
pub struct SendError<T>(pub T);

/// Why [`Sender::try_send`] failed. It holds the value that was not sent.
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum TrySendError<T> {
    /// There is no room now.
    #[error("the channel is full")]
    Full(T),
    /// Every receiver is gone.
    #[error("the channel has no receiver")]
    Closed(T),
}

// Not derived, since that would ask the same of `T`.

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), stream: self.stream.clone() }
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("queued", &self.0.len()).finish()
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").field("queued", &self.stream.len()).finish()
    }
}

impl<T> fmt::Debug for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SendError({self})")
    }
}

impl<T> fmt::Debug for TrySendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TrySendError({self})")
    }
}
