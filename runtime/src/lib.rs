//! A thread-per-core async runtime driven by RDMA completions.
//!
//! Each core is a thread with its own tasks, timers, sockets and completion queues. Tasks never
//! move, so they need not be `Send`; wakers work from any thread.
//!
//! ```
//! use std::time::Duration;
//!
//! use rdma_kv_runtime::{current_core, spawn_on_all, time};
//!
//! #[rdma_kv_runtime::main(cores = 2, poll_mode = "sleep")]
//! async fn main() {
//!     let tasks = spawn_on_all(|| async {
//!         time::sleep(Duration::from_millis(1)).await;
//!         current_core()
//!     });
//!     assert_eq!(futures::future::try_join_all(tasks).await.unwrap(), [0, 1]);
//! }
//! ```

mod affinity;
mod blocking;
mod builder;
pub mod channel;
mod event_loop;
mod executor;
pub mod fabric;
mod handle;
mod idle;
#[doc(hidden)]
pub mod internal;
#[cfg(doctest)]
mod misuse;
pub mod net;
mod reactor;
mod shutdown;
pub mod signal;
mod spawn;
mod stats;
mod threads;
pub mod time;

pub use rdma_kv_macros::{main, test};

pub use self::builder::{Builder, IoBackend};
pub use self::executor::{JoinError, JoinHandle};
pub use self::handle::Handle;
pub use self::idle::{ParsePollModeError, PollMode};
pub use self::shutdown::shutdown_requested;
pub use self::spawn::{
    block_on, current_core, spawn, spawn_blocking, spawn_on, spawn_on_all, yield_now,
};
pub use self::stats::CoreStats;
pub use self::threads::Runtime;

#[cfg(doctest)]
#[doc = include_str!("../../docs/runtime.md")]
struct Guide;
