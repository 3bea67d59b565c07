//! Per-core counters.

use std::sync::atomic::{AtomicU64, Ordering};

/// Written by one core and read by any, so an update needs no atomic read-modify-write.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, n: usize) {
        self.0.store(self.get() + n as u64, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What one core has done since it started, from [`Handle::stats`](crate::Handle::stats).
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct CoreStats {
            $($(#[$doc])* pub $name: u64,)*
        }

        /// On cache lines of its own.
        #[derive(Default)]
        #[repr(align(128))]
        pub(crate) struct Counters {
            $(pub(crate) $name: Counter,)*
        }

        impl Counters {
            pub(crate) fn snapshot(&self) -> CoreStats {
                CoreStats { $($name: self.$name.get(),)* }
            }
        }
    };
}

counters! {
    /// Polls of tasks.
    task_polls,
    /// Times that the core blocked for lack of work.
    sleeps,
    /// Completions taken from the fabrics.
    completions,
    /// Polls of the fabrics that found any. `completions` over this is the mean batch.
    completion_batches,
    /// Work requests posted to RDMA send queues.
    posts,
    /// Calls to `ibv_post_send`. `posts` over this is the mean chain.
    post_batches,
    /// Posted requests that asked for a completion.
    signalled_posts,
    /// Posted requests whose data went inline.
    inline_posts,
}
