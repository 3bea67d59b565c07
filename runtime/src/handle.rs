//! Reaching a runtime from any thread.

use std::fmt;
use std::io;
use std::sync::Arc;

use crate::blocking::BlockingPool;
use crate::builder::Settings;
use crate::event_loop::Core;
use crate::executor::{Inbox, spawn_remote};
use crate::reactor::Bell;
use crate::shutdown::Shutdown;
use crate::stats::Counters;
use crate::{CoreStats, IoBackend, JoinHandle, PollMode};

/// A cheap, `Send` reference to a runtime. Tasks spawned through it after shutdown are cancelled.
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

struct Shared {
    settings: Settings,
    cores: Vec<Remote>,
    blocking: Arc<BlockingPool>,
    shutdown: Shutdown,
}

/// The part of a core that other threads see.
pub(crate) struct Remote {
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) bell: Bell,
    pub(crate) counters: Arc<Counters>,
}

impl Handle {
    pub(crate) fn new(settings: Settings) -> io::Result<Self> {
        let remote = |_| {
            let bell = Bell::new()?;
            let ringer = bell.clone();
            Ok(Remote {
                inbox: Arc::new(Inbox::new(move || ringer.ring())),
                bell,
                counters: Arc::default(),
            })
        };
        Ok(Self(Arc::new(Shared {
            cores: settings.pins.iter().map(remote).collect::<io::Result<_>>()?,
            blocking: BlockingPool::new(settings.allowed_cpus.clone()),
            shutdown: Shutdown::default(),
            settings,
        })))
    }

    /// The runtime that this thread is a core of.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn current() -> Self {
        Core::with(|core| core.handle().clone())
    }

    /// The runtime that this thread is a core of, if any.
    pub fn try_current() -> Option<Self> {
        Core::try_with(|core| core.handle().clone())
    }

    /// The number of cores.
    pub fn cores(&self) -> usize {
        self.0.cores.len()
    }

    /// What the cores do when they have no work.
    pub fn poll_mode(&self) -> PollMode {
        self.settings().poll_mode
    }

    /// How the cores wait for sockets.
    pub fn io_backend(&self) -> IoBackend {
        self.settings().io_backend
    }

    /// The counters of one core.
    ///
    /// # Panics
    ///
    /// If there is no such core.
    #[track_caller]
    pub fn stats(&self, core: usize) -> CoreStats {
        self.remote(core).counters.snapshot()
    }

    /// Calls `make` on `core`, and runs the future that it returns there. That need not be `Send`.
    ///
    /// # Panics
    ///
    /// If there is no such core.
    #[track_caller]
    pub fn spawn_on<F>(
        &self,
        core: usize,
        make: impl FnOnce() -> F + Send + 'static,
    ) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + 'static,
    {
        spawn_remote(&self.remote(core).inbox, make)
    }

    /// Runs a task on every core, and returns their handles in the order of the cores.
    pub fn spawn_on_all<F>(
        &self,
        make: impl FnOnce() -> F + Clone + Send + 'static,
    ) -> Vec<JoinHandle<F::Output>>
    where
        F: Future<Output: Send> + 'static,
    {
        (0..self.cores()).map(|core| self.spawn_on(core, make.clone())).collect()
    }

    /// Runs `job` on a thread where it may block.
    ///
    /// Up to 64 jobs run at once, and the others wait their turn. Shutdown waits for all of them.
    pub fn spawn_blocking<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        self.0.blocking.spawn(job)
    }

    #[track_caller]
    pub(crate) fn remote(&self, core: usize) -> &Remote {
        match self.0.cores.get(core) {
            Some(remote) => remote,
            None => panic!("there is no core {core}: the runtime has {}", self.cores()),
        }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub(crate) fn shutdown(&self) -> &Shutdown {
        &self.0.shutdown
    }

    pub(crate) fn blocking(&self) -> &BlockingPool {
        &self.0.blocking
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handle").field(self.settings()).finish()
    }
}
