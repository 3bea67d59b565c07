//! Telling one task, from any thread, that there may be work for it.

use std::future::poll_fn;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use futures::task::AtomicWaker;

/// A signal for one task. Any number of notifications before it looks count as one.
#[derive(Debug, Default)]
pub struct Notify {
    is_pending: AtomicBool,
    listener: AtomicWaker,
}

impl Notify {
    /// Wakes the task, or has its next wait end at once.
    #[inline]
    pub fn notify(&self) {
        if !self.is_pending.swap(true, SeqCst) {
            self.listener.wake();
        }
    }

    /// Waits until there has been a notification since this last resolved.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no notification is lost.
    pub async fn notified(&self) {
        poll_fn(|cx| {
            self.listener.register(cx.waker());
            if self.is_pending.swap(false, SeqCst) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
