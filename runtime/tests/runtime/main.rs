//! The executor, timers, channels and sockets, which need no device.

mod channels;
mod ecosystem;
mod lifecycle;
mod sockets;
mod tasks;
mod timers;

use std::time::Duration;

use rdma_kv_runtime::{Builder, IoBackend, PollMode, time};

/// Runs `test` on two cores, in every poll mode on both backends. A hang fails it.
fn everywhere(test: impl AsyncFn()) {
    for backend in [IoBackend::IoUring, IoBackend::Epoll] {
        for mode in [PollMode::Sleep, PollMode::Adaptive, PollMode::Busy] {
            println!("{backend}, {mode}");
            let builder = Builder::new().cores(2).io_backend(backend).poll_mode(mode);
            let started = std::time::Instant::now();
            builder.block_on(time::timeout(PATIENCE, test())).unwrap().unwrap();
            // The time-out's own wake-up would rescue a test that had lost one.
            assert!(started.elapsed() < PATIENCE);
        }
    }
}

const PATIENCE: Duration = Duration::from_secs(60);

/// Calls its closure when dropped.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
