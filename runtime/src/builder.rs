//! Configuring and starting a runtime.

use std::fmt;
use std::io;
use std::time::Duration;

use crate::reactor::Reactor;
use crate::{PollMode, Runtime, affinity, threads};

/// More than any machine has, and few enough to catch a mistake.
const MAX_CORES: usize = 1024;

/// How cores wait for sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IoBackend {
    /// io_uring, on Linux 5.11 or later.
    IoUring,
    /// epoll.
    Epoll,
}

impl fmt::Display for IoBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::IoUring => "io_uring",
            Self::Epoll => "epoll",
        })
    }
}

/// Configures a runtime.
///
/// ```
/// use rdma_kv_runtime::{Builder, PollMode, spawn_on};
///
/// let answer = Builder::new().cores(2).poll_mode(PollMode::Sleep).block_on(async {
///     spawn_on(1, || async { 6 * 7 }).await
/// })??;
/// assert_eq!(answer, 42);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    cores: Option<usize>,
    cpus: Vec<usize>,
    poll_mode: PollMode,
    io_backend: Option<IoBackend>,
    completion_vector: Option<u32>,
    grace_period: Duration,
}

/// A [`Builder`] with every default filled in.
#[derive(Debug)]
pub(crate) struct Settings {
    /// For each core, the CPU that it is pinned to.
    pub(crate) pins: Vec<Option<usize>>,
    /// The CPUs that the starting thread could use.
    pub(crate) allowed_cpus: Vec<usize>,
    pub(crate) poll_mode: PollMode,
    pub(crate) io_backend: IoBackend,
    pub(crate) completion_vector: Option<u32>,
    pub(crate) grace_period: Duration,
}

impl Builder {
    /// A core for each CPU, adaptive polling, and io_uring where it is allowed.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of cores, from 1 to 1,024. The default is one for each of [`cpus`](Self::cpus),
    /// or else for each CPU that the process may use, within its cgroup's quota.
    pub fn cores(mut self, cores: usize) -> Self {
        self.cores = Some(cores);
        self
    }

    /// Pins the cores to these CPUs in order, starting over if there are more cores than CPUs.
    ///
    /// With no list, a runtime that has a core for each CPU pins them one to one. Any other is left
    /// to the scheduler, since two small runtimes would otherwise both choose CPU 0.
    pub fn cpus(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.cpus = cpus.into_iter().collect();
        self
    }

    /// What a core does when it has no work.
    pub fn poll_mode(mut self, mode: PollMode) -> Self {
        self.poll_mode = mode;
        self
    }

    /// Insists on one backend. The default is the one that the environment variable `RDMA_KV_IO`
    /// names (`io_uring` or `epoll`), or else io_uring, falling back to epoll.
    pub fn io_backend(mut self, backend: IoBackend) -> Self {
        self.io_backend = Some(backend);
        self
    }

    /// The completion vector, and so the interrupt, of every core's completion queues, modulo the
    /// number that the device has. `None`, the default, gives core `n` vector `n`.
    pub fn completion_vector(mut self, vector: Option<u32>) -> Self {
        self.completion_vector = vector;
        self
    }

    /// How long tasks may run on after [`shutdown_requested`](crate::shutdown_requested) resolves,
    /// before they are dropped. The default is zero.
    pub fn grace_period(mut self, period: Duration) -> Self {
        self.grace_period = period;
        self
    }

    /// Runs `future` on this thread, as core 0, then shuts the runtime down.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, a core cannot start, or this thread is a core already.
    ///
    /// # Panics
    ///
    /// A panic in `future` resumes here, after the shutdown.
    pub fn block_on<F: Future>(self, future: F) -> io::Result<F::Output> {
        threads::block_on(self.settings()?, future)
    }

    /// Starts a runtime on threads of its own, and leaves this one free.
    ///
    /// # Errors
    ///
    /// If a setting is invalid or a core cannot start.
    pub fn build(self) -> io::Result<Runtime> {
        Runtime::start(self.settings()?, 0)
    }

    pub(crate) fn settings(self) -> io::Result<Settings> {
        let allowed_cpus = affinity::get()?;
        let cores = match self.cores {
            Some(cores) => cores,
            None if self.cpus.is_empty() => {
                std::thread::available_parallelism()?.get().min(MAX_CORES)
            }
            None => self.cpus.len(),
        };
        if !(1..=MAX_CORES).contains(&cores) {
            let message = format!("the number of cores must be from 1 to {MAX_CORES}, not {cores}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let cpus = if self.cpus.is_empty() && cores == allowed_cpus.len() {
            &allowed_cpus
        } else {
            &self.cpus
        };
        let mut cycle = cpus.iter().copied().cycle();
        Ok(Settings {
            pins: (0..cores).map(|_| cycle.next()).collect(),
            io_backend: self.io_backend.map_or_else(default_backend, Ok)?,
            allowed_cpus,
            poll_mode: self.poll_mode,
            completion_vector: self.completion_vector,
            grace_period: self.grace_period,
        })
    }
}

fn default_backend() -> io::Result<IoBackend> {
    if let Some(name) = std::env::var_os("RDMA_KV_IO").filter(|name| !name.is_empty()) {
        let mut backends = [IoBackend::IoUring, IoBackend::Epoll].into_iter();
        return backends.find(|backend| name.eq_ignore_ascii_case(backend.to_string())).ok_or_else(
            || {
                let message = format!("RDMA_KV_IO must be io_uring or epoll, not {name:?}");
                io::Error::new(io::ErrorKind::InvalidInput, message)
            },
        );
    }
    Ok(Reactor::new(IoBackend::IoUring).map_or_else(
        |error| {
            tracing::info!("io_uring is not available ({error}): using epoll");
            IoBackend::Epoll
        },
        |_| IoBackend::IoUring,
    ))
}
