//! The server: it listens, starts the tasks of the floors below, and stops them. Floor 6.

mod accept;
mod capacity;
mod check;
mod cluster;
mod command_line;
mod endpoints;
mod housekeeping;
mod listeners;
mod log;
mod metrics;
#[cfg(feature = "probe")]
mod probe;
mod process;
mod service;
mod shutdown;
mod supervisor;
mod tasks;
mod transports;

use std::sync::Arc;
use std::{fmt, io};

use futures::TryFutureExt;
use rdma_kv_runtime::{Handle, JoinHandle, spawn};
use tracing::warn;

use self::listeners::Listeners;
use self::supervisor::supervise;
use self::tasks::Tasks;
use crate::command::{resolve_renames, rows, settle_users};
use crate::config::Config;
use crate::shared::{Farewell, Shared};

/// A running server. Dropping it stops it, as [`shutdown`](Self::shutdown) does, without waiting.
#[must_use = "dropping a server stops it"]
pub struct Server {
    shared: Arc<Shared>,
    /// `None` once it has ended.
    supervisor: Option<JoinHandle<()>>,
}

impl Server {
    /// Starts listening, loads the snapshot or the append-only file in `dir` if there is one, and
    /// serves clients on every core of the current runtime.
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
    /// If it cannot listen where `config` says, `dir` is no directory, its data, the ACL file or
    /// a cluster's `nodes.conf` cannot be read, or a user or a `rename-command` names no command. RDMA that `config` does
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
        settle_users(&mut config)?;
        let renames = resolve_renames(&config)?;
        capacity::fit_clients(&mut config)?;
        config.settle_cluster()?;
        let (file, cluster) = cluster::open(&config).await?.unzip();
        let (shared, orders, save_requests, parcels) =
            Shared::new(config, renames, cluster, runtime.cores(), rows().len());
        let shared = Arc::new(shared);
        let tasks = Tasks::new(&shared, save_requests, parcels, file);
        let listeners = Listeners::start(shared.clone(), &tasks).await?;
        if shared.rulebook.rules().config.rdma_port != Some(0) {
            capacity::report_locked_memory(&shared.rulebook.rules().config);
        }
        let keeper = tasks.keeper.clone();
        let supervisor = spawn(supervise(shared.clone(), tasks, listeners, orders));
        let server = Self { shared, supervisor: Some(supervisor) };
        let shared = &server.shared;
        if let Err(error) = keeper.recover().and_then(|()| take_role(shared)).await {
            return server.shutdown().await.and(Err(error));
        }
        server.shared.rulebook.amend(|rules| rules.loading = false);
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
        let outcome =
            self.shared.supervisor.shut_down(Farewell { force: true, ..Farewell::default() }).await;
        self.stopped().await;
        outcome.or_else(|error| {
            if error.kind() == io::ErrorKind::NotConnected { Ok(()) } else { Err(error) }
        })
    }
}

/// Once the data has been loaded.
async fn take_role(server: &Shared) -> io::Result<()> {
    if let Some(node) = &server.node {
        return cluster::join(server, node).await;
    }
    if let primary @ Some(_) = server.rulebook.rules().config.primary.clone() {
        server.set_primary(primary);
    }
    Ok(())
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.shared.supervisor.shut_down(Farewell { force: true, ..Farewell::default() }));
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server")
            .field("config", &self.shared.rulebook.rules().config)
            .finish_non_exhaustive()
    }
}
