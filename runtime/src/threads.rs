//! Starting and joining the threads of a runtime.

use std::io;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::mpsc;
use std::thread;

use futures::FutureExt;

use crate::builder::Settings;
use crate::event_loop::{Core, Entered};
use crate::{Handle, affinity};

/// A runtime on threads of its own, from [`Builder::build`](crate::Builder::build).
///
/// Dropping it shuts it down, and blocks until its threads have exited: for the
/// [grace period](crate::Builder::grace_period) at most, plus 2 s if a peer does not take what was
/// written to it, plus what blocking jobs still need. Dropped on one of its own threads, it does not wait.
#[derive(Debug)]
pub struct Runtime {
    handle: Handle,
    threads: Vec<thread::JoinHandle<()>>,
}

impl Runtime {
    /// Starts the cores from `first` on, and waits until each is running.
    pub(crate) fn start(settings: Settings, first: usize) -> io::Result<Self> {
        let mut runtime = Self { handle: Handle::new(settings)?, threads: Vec::new() };
        for index in first..runtime.handle.cores() {
            let handle = runtime.handle.clone();
            let (report, outcome) = mpsc::channel();
            let body = move || match enter(&handle, index) {
                Ok(core) => {
                    let ticket = handle.shutdown().ticket();
                    drop(report);
                    core.run(handle.shutdown().follow(&core, ticket));
                }
                Err(error) => drop(report.send(error)),
            };
            runtime
                .threads
                .push(thread::Builder::new().name(format!("rdma-kv-{index}")).spawn(body)?);
            if let Ok(error) = outcome.recv() {
                return Err(error);
            }
        }
        Ok(runtime)
    }

    /// The way to spawn tasks on it, from any thread.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Runs the future that `make` returns on core 0, and blocks this thread until it resolves.
    /// From async code, await [`Handle::spawn_on`] instead.
    ///
    /// # Panics
    ///
    /// If the future panics, or if this thread is a core.
    #[track_caller]
    pub fn block_on<F>(&self, make: impl FnOnce() -> F + Send + 'static) -> F::Output
    where
        F: Future<Output: Send> + 'static,
    {
        assert!(Handle::try_current().is_none(), "{NESTED}");
        futures::executor::block_on(self.handle.spawn_on(0, make)).unwrap_or_else(|error| {
            resume_unwind(error.into_panic().expect("only dropping the runtime cancels this task"))
        })
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.handle.shutdown().request();
        let on_a_core =
            self.threads.iter().any(|core| core.thread().id() == thread::current().id());
        if on_a_core || self.handle.blocking().owns_this_thread() {
            return;
        }
        for core in self.threads.drain(..) {
            // The panic hook has reported it.
            let _ = core.join();
        }
        self.handle.blocking().close();
    }
}

const NESTED: &str =
    "block_on would stall the core that it was called on: await the future instead";

fn enter(handle: &Handle, index: usize) -> io::Result<Entered> {
    if let Some(cpu) = handle.settings().pins[index] {
        affinity::set(&[cpu])?;
    }
    Core::enter(handle.clone(), index).map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot start core {index} on {}: {error}", handle.io_backend()),
        )
    })
}

/// Runs `main` with this thread as core 0.
pub(crate) fn block_on<F: Future>(settings: Settings, main: F) -> io::Result<F::Output> {
    if Handle::try_current().is_some() {
        return Err(io::Error::other(NESTED));
    }
    let runtime = Runtime::start(settings, 1)?;
    let handle = runtime.handle();
    let outcome = enter(handle, 0).map(|core| {
        let ticket = handle.shutdown().ticket();
        core.run(async {
            let outcome = AssertUnwindSafe(main).catch_unwind().await;
            handle.shutdown().request();
            handle.shutdown().follow(&core, ticket).await;
            outcome
        })
    });
    if handle.settings().pins[0].is_some() {
        // A cpuset that has shrunk since the start leaves the thread where it is.
        let _ = affinity::set(&handle.settings().allowed_cpus);
    }
    drop(runtime);
    Ok(outcome?.unwrap_or_else(|panic| resume_unwind(panic)))
}
