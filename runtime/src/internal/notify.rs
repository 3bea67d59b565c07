//! Telling one task, from any thread, that there may be work for it.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;

use futures::task::AtomicWaker;

#[derive(Default)]
pub(crate) struct Bell {
    has_rung: AtomicBool,
    listener: AtomicWaker,
}

impl Bell {
    pub(crate) fn ring(&self) {
        if !self.has_rung.swap(true, SeqCst) {
            self.listener.wake();
        }
    }

    /// Waits until it has rung since this last resolved.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no ring is lost.
    pub(crate) async fn rung(&self) {
        poll_fn(|cx| {
            self.listener.register(cx.waker());
            if self.has_rung.swap(false, SeqCst) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
