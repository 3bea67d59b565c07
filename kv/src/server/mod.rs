//! The server: its listeners, its clients, and the task that looks after both.

mod accept;
pub(crate) mod capacity;
#[path = "../shared/channels.rs"]
mod channels;
mod check;
#[path = "../shared/client.rs"]
mod client;
#[path = "../shared/clients.rs"]
mod clients;
mod endpoints;
mod housekeeping;
mod listeners;
mod metrics;
#[cfg(feature = "probe")]
mod probe;
mod process;
#[path = "../shared/scripts/mod.rs"]
pub(crate) mod scripts;
mod service;
#[path = "../shared/mod.rs"]
mod shared;
mod shutdown;
#[path = "../shared/slow_log.rs"]
mod slow_log;
mod supervisor;
#[path = "../shared/traffic.rs"]
mod traffic;
mod transports;

use std::sync::Arc;
use std::{fmt, io};

use futures::channel::mpsc;
use rdma_kv_runtime::{Handle, JoinHandle, spawn};
use tracing::warn;

pub(crate) use self::channels::{Channels, Subscriptions, Topic};
pub(crate) use self::check::check;
pub(crate) use self::client::{Class, Client, Status, Wait};
pub(crate) use self::clients::Admission;
use self::listeners::Listeners;
pub(crate) use self::process::ProcessUsage;
pub(crate) use self::shared::{Pause, Rules, Shared};
pub(crate) use self::shutdown::Farewell;
pub(crate) use self::slow_log::SlowCommand;
use self::supervisor::supervise;
pub(crate) use self::traffic::CoreTraffic;
pub(crate) use self::transports::Transport;
use crate::{Config, persistence, replication};

/// A running server. Dropping it stops it, as [`shutdown`](Self::shutdown) does, without waiting.
#[must_use = "dropping a server stops it"]
pub struct Server {
    shared: Arc<Shared>,
    /// `None` once it has ended.
    supervisor: Option<JoinHandle<()>>,
}

impl Server {
    /// Starts listening, loads the snapshot in `dir` if there is one, and serves clients on every
    /// core of the current runtime.
    ///
    /// The settings that are a runtime's apply only if it was built from [`Config::runtime`].
    /// The server logs through [`tracing`]. `loglevel`, `logfile` and `pidfile` have an effect only
    /// in [`run`](Self::run).
    ///
    /// From then on SIGXFSZ no longer ends the process, so a file that outgrows `ulimit -f` only
    /// fails its save.
    ///
    /// # Errors
    ///
    /// If it cannot listen where `config` says, `dir` is no directory, or the snapshot cannot be read.
    /// RDMA that `config` does
    /// not ask for by `rdma-port` or `rdma-bind` is served where possible, and is never an error.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future closes whatever it had opened.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    pub async fn start(mut config: Config) -> io::Result<Self> {
        process::survive(rustix::process::Signal::XFSZ)?;
        if !config.without_effect.is_empty() {
            warn!("these directives have no effect here: {}", config.without_effect.join(", "));
        }
        let runtime = Handle::current();
        config.settle(&runtime)?;
        capacity::fit_clients(&mut config)?;
        let (requests, inbox) = mpsc::unbounded();
        let shared = Arc::new(Shared::new(config, runtime.cores(), requests));
        // Derives what follows from the settings.
        shared.amend(|_| ());
        let listeners = Listeners::start(shared.clone()).await?;
        if shared.rules().config.rdma_port != Some(0) {
            capacity::report_locked_memory(&shared.rules().config);
        }
        let server =
            Self { supervisor: Some(spawn(supervise(shared.clone(), listeners, inbox))), shared };
        if let Err(error) = persistence::load(&server.shared).await {
            return server.shutdown().await.and(Err(error));
        }
        if let primary @ Some(_) = server.shared.rules().config.primary.clone() {
            replication::set_primary(&server.shared, primary);
        }
        server.shared.amend(|rules| rules.loading = false);
        Ok(server)
    }

    /// Waits until a client has stopped the server with `SHUTDOWN`.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: it only observes.
    pub async fn stopped(&mut self) {
        if let Some(supervisor) = &mut self.supervisor {
            // If the runtime has shut down, it has dropped the listeners and the clients itself.
            let _ = supervisor.await;
            self.supervisor = None;
        }
    }

    /// Does what `SHUTDOWN FORCE` does: saves if the settings ask for it, stops listening, and lets
    /// clients take their last replies. Once this resolves the ports are free.
    ///
    /// # Errors
    ///
    /// If the save has failed. The server has stopped all the same.
    ///
    /// # Cancel safety
    ///
    /// The server stops even if the future is dropped.
    pub async fn shutdown(mut self) -> io::Result<()> {
        let outcome = self.shared.shut_down(Farewell { force: true, ..Farewell::default() }).await;
        self.stopped().await;
        outcome.or_else(|error| {
            if error.kind() == io::ErrorKind::NotConnected { Ok(()) } else { Err(error) }
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.shared.shut_down(Farewell { force: true, ..Farewell::default() }));
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server")
            .field("config", &self.shared.rules().config)
            .finish_non_exhaustive()
    }
}
