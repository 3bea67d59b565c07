//! Threads for work that blocks.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::executor::{Runnable, blocking_task};
use crate::{JoinHandle, affinity};

/// Enough to keep a disk busy; a job is not meant to block for ever.
const MAX_THREADS: usize = 64;

/// How long a thread waits for another job before it exits.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

thread_local! {
    /// The pool that this thread works for, only ever compared.
    static EMPLOYER: Cell<*const BlockingPool> = const { Cell::new(ptr::null()) };
}

pub(crate) struct BlockingPool {
    state: Mutex<State>,
    job_queued: Condvar,
    thread_exited: Condvar,
    /// A new thread would otherwise inherit its core's pin, and take turns with it.
    cpus: Vec<usize>,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Runnable>,
    threads: usize,
    idle: usize,
    closed: bool,
}

impl BlockingPool {
    pub(crate) fn new(cpus: Vec<usize>) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::default(),
            job_queued: Condvar::new(),
            thread_exited: Condvar::new(),
            cpus,
        })
    }

    pub(crate) fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        let (job, handle) = blocking_task(job);
        let mut state = self.state.lock();
        if !state.closed && state.idle <= state.jobs.len() && state.threads < MAX_THREADS {
            let pool = self.clone();
            match std::thread::Builder::new()
                .name("rdma-kv-block".into())
                .spawn(move || pool.work())
            {
                Ok(_) => state.threads += 1,
                Err(error) => tracing::warn!("cannot start a thread for blocking work: {error}"),
            }
        }
        // Otherwise nobody would ever run the job, and dropping it cancels it.
        if !state.closed && state.threads > 0 {
            state.jobs.push_back(job);
            self.job_queued.notify_one();
        }
        handle
    }

    pub(crate) fn owns_this_thread(&self) -> bool {
        ptr::eq(EMPLOYER.get(), self)
    }

    fn work(&self) {
        EMPLOYER.set(self);
        // A cpuset that has shrunk since the start leaves the thread where it is.
        let _ = affinity::set(&self.cpus);
        let mut state = self.state.lock();
        loop {
            while let Some(job) = state.jobs.pop_front() {
                MutexGuard::unlocked(&mut state, || job.run());
            }
            if state.closed {
                break;
            }
            state.idle += 1;
            let timed_out = self.job_queued.wait_for(&mut state, KEEP_ALIVE).timed_out();
            state.idle -= 1;
            if timed_out && state.jobs.is_empty() {
                break;
            }
        }
        state.threads -= 1;
        self.thread_exited.notify_all();
    }

    /// Refuses new jobs, and waits for those already accepted.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        self.job_queued.notify_all();
        self.thread_exited.wait_while(&mut state, |state| state.threads > 0);
    }
}
