//! Both runtimes behind one interface, so that a benchmark runs the same code on each.

use std::thread;
use std::time::{Duration, Instant};

use rdma_kv_runtime::{Builder, PollMode};

pub(crate) trait Executor: Copy + Send + 'static {
    fn name(self) -> String;

    /// Runs `future` as a task, on a new runtime of this one thread.
    fn run<T: 'static>(self, future: impl Future<Output = T> + 'static) -> T;

    fn spawn(self, task: impl Future<Output = ()> + Send + 'static) -> impl Future;

    fn sleep(self, duration: Duration) -> impl Future;

    /// Runs `near` here and `far` on another thread, each on a runtime of its own.
    fn run_pair<T: 'static>(
        self,
        near: impl Future<Output = T> + 'static,
        far: impl AsyncFnOnce() + Send + 'static,
    ) -> T {
        let far = thread::spawn(move || self.run(async move { far().await }));
        let output = self.run(near);
        far.join().unwrap();
        output
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Ours(pub(crate) PollMode);

impl Ours {
    pub(crate) const IN_EVERY_MODE: [Self; 3] =
        [Self(PollMode::Sleep), Self(PollMode::Adaptive), Self(PollMode::Busy)];
}

impl Executor for Ours {
    fn name(self) -> String {
        self.0.to_string()
    }

    fn run<T: 'static>(self, future: impl Future<Output = T> + 'static) -> T {
        let task = async { rdma_kv_runtime::spawn(future).await };
        Builder::new().cores(1).poll_mode(self.0).block_on(task).unwrap().unwrap()
    }

    fn spawn(self, task: impl Future<Output = ()> + Send + 'static) -> impl Future {
        rdma_kv_runtime::spawn(task)
    }

    fn sleep(self, duration: Duration) -> impl Future {
        rdma_kv_runtime::time::sleep(duration)
    }
}

/// tokio's current-thread scheduler with a `LocalSet`, which is its way to run a thread per core.
#[derive(Clone, Copy)]
pub(crate) struct Tokio;

impl Executor for Tokio {
    fn name(self) -> String {
        "tokio".into()
    }

    fn run<T: 'static>(self, future: impl Future<Output = T> + 'static) -> T {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let tasks = tokio::task::LocalSet::new();
        tasks.block_on(&runtime, tasks.spawn_local(future)).unwrap()
    }

    fn spawn(self, task: impl Future<Output = ()> + Send + 'static) -> impl Future {
        tokio::task::spawn_local(task)
    }

    fn sleep(self, duration: Duration) -> impl Future {
        tokio::time::sleep(duration)
    }
}

/// Times `count` steps, after one that pays for whatever is set up on first use.
pub(crate) async fn timed(count: u64, mut step: impl AsyncFnMut()) -> Duration {
    step().await;
    let start = Instant::now();
    for _ in 0..count {
        step().await;
    }
    start.elapsed()
}
