//! The open listeners, and moving them while the server runs.

pub(super) mod credentials;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use rdma_kv_runtime::net::TcpListener;
use rdma_kv_runtime::time::sleep;
use rdma_kv_runtime::{JoinHandle, spawn};
use tracing::{error, info, warn};

use super::accept::accept;
use super::endpoints::{self, Endpoint, Wanted};
use super::transports::{Listen, Lobby, SocketFile, TlsListener, bind_rdma, bind_shm};
use super::{Tasks, metrics};
use crate::bus::Porter;
use crate::config::Config;
use crate::replication::Feeder;
use crate::shared::Shared;

/// A start waits this long for an address that is in use. The kernel takes down a killed server's
/// io_uring, and with it the listeners, only some time after the process has gone.
const RETRIES: u32 = 100;
const RETRY_PAUSE: Duration = Duration::from_millis(20);

pub(super) struct Listeners {
    server: Arc<Shared>,
    feeder: Arc<Feeder>,
    lobby: Arc<Lobby>,
    porter: Option<Porter>,
    open: Vec<Open>,
}

/// A listener, which the task that accepts from it owns.
struct Open {
    endpoint: Endpoint,
    task: JoinHandle<()>,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Listeners {
    /// Listens where the server's settings say, and writes into them the certificates that it has
    /// loaded, and what became of RDMA's default.
    pub(super) async fn start(server: Arc<Shared>, tasks: &Tasks) -> io::Result<Self> {
        let mut config = server.rulebook.rules().config.clone();
        config.tls.credentials = credentials::load(&config).await?;
        if let Some(loaded) = &config.tls.credentials {
            credentials::announce(loaded);
            server.rulebook.amend(|rules| rules.config.tls.credentials = Some(loaded.clone()));
        }
        let (feeder, porter) = (tasks.feeder.clone(), tasks.porter.clone());
        let mut listeners =
            Self { server, feeder, porter, lobby: Arc::default(), open: Vec::new() };
        listeners.reach(&config).await?;

        if config.rdma_port.is_none() {
            let mut with_rdma = config.with_default_rdma();
            if let Err(error) = listeners.reach(&with_rdma).await {
                warn!("serving without RDMA: {error}");
                with_rdma.rdma_port = Some(0);
            }
            // Clients are being served, and may have changed any other setting.
            listeners.server.rulebook.amend(|rules| {
                rules.config.rdma_port = with_rdma.rdma_port;
                rules.config.rdma_bind = with_rdma.rdma_bind;
            });
        }
        if listeners.open.iter().all(|it| it.endpoint.transport().is_none()) {
            let reason = "there is nowhere to listen: set port, tls-port, rdma-port, unixsocket or shmsocket";
            return Err(io::Error::new(ErrorKind::InvalidInput, reason));
        }
        listeners.announce_changes(&[]);
        if config.tls.port != 0
            && listeners.open.iter().any(|it| matches!(it.endpoint, Endpoint::Rdma(_)))
        {
            warn!("TLS is on, but RDMA traffic is not encrypted (rdma-port 0 turns RDMA off)");
        }
        Ok(listeners)
    }

    /// Listens where `config` says and nowhere else, or fails and listens where it did before.
    /// Clients that are connected stay so.
    pub(super) async fn move_to(&mut self, config: &Config) -> io::Result<()> {
        // A listener whose device was removed may be able to open again.
        self.open.retain(|it| !it.task.is_finished());
        let before = self.endpoints();
        let outcome = self.reach(config).await;
        self.announce_changes(&before);
        outcome
    }

    /// Resolves once the ports of the chosen listeners are free.
    pub(super) async fn close(&mut self, chosen: impl Fn(&Endpoint) -> bool) {
        for mut open in self.open.extract_if(.., |it| chosen(&it.endpoint)).collect::<Vec<_>>() {
            open.task.abort();
            let _ = (&mut open.task).await;
        }
    }

    async fn reach(&mut self, config: &Config) -> io::Result<()> {
        let (before, wanted) = (self.endpoints(), endpoints::wanted(config).await?);
        let obsolete = |endpoint: &Endpoint| !wanted.iter().any(|it| it.endpoint == *endpoint);
        let outcome = self.open_all(&wanted, obsolete).await;
        match outcome {
            Ok(()) => self.close(obsolete).await,
            Err(_) => self.restore(&before).await,
        }
        outcome
    }

    async fn open_all(
        &mut self,
        wanted: &[Wanted],
        obsolete: impl Fn(&Endpoint) -> bool,
    ) -> io::Result<()> {
        let in_use = |error: &io::Error| error.kind() == ErrorKind::AddrInUse;
        let (mut skipped, mut retries) =
            (Vec::new(), if self.open.is_empty() { RETRIES } else { 0 });
        for Wanted { endpoint, optional } in wanted {
            let mut outcome = self.open(endpoint);
            // An old listener goes first only if it is in the way, as `*` is of any address.
            if outcome.as_ref().is_err_and(in_use) {
                self.close(|old| obsolete(old) && old.overlaps(endpoint)).await;
                outcome = self.open(endpoint);
            }
            while retries > 0 && outcome.as_ref().is_err_and(in_use) {
                retries -= 1;
                sleep(RETRY_PAUSE).await;
                outcome = self.open(endpoint);
            }
            match outcome {
                Err(error) if *optional && !in_use(&error) => {
                    skipped.push((endpoint, error));
                }
                outcome => outcome?,
            }
        }
        // Any optional address may be missing, but not every address of a transport.
        let served = |missing: &Endpoint| {
            let mut endpoints = self.open.iter().map(|it| &it.endpoint);
            endpoints.any(|it| it.is_like(missing) && !obsolete(it))
        };
        skipped.into_iter().find(|&(it, _)| !served(it)).map_or(Ok(()), |(_, error)| Err(error))
    }

    async fn restore(&mut self, endpoints: &[Endpoint]) {
        self.close(|endpoint| !endpoints.contains(endpoint)).await;
        for endpoint in endpoints {
            if let Err(error) = self.open(endpoint) {
                error!("a listener was lost in a failed move: {error}");
            }
        }
    }

    /// Does nothing if it is open already.
    fn open(&mut self, endpoint: &Endpoint) -> io::Result<()> {
        if self.open.iter().any(|it| it.endpoint == *endpoint) {
            return Ok(());
        }
        let config = &self.server.rulebook.rules().config;
        let (rx_size, unix_mode, shm_mode) =
            (*config.rx_sizes().start(), config.unix_mode, config.shm_mode);
        let task = match endpoint {
            Endpoint::Tcp(address) => TcpListener::bind(*address).map(|it| self.spawn(it)),
            Endpoint::Tls(address) => {
                TlsListener::bind(*address, self.lobby.clone(), self.server.rulebook.clone())
                    .map(|it| self.spawn(it))
            }
            Endpoint::Unix(path) => SocketFile::bind(path, unix_mode).map(|it| self.spawn(it)),
            Endpoint::Rdma(address) => bind_rdma(*address, rx_size).map(|it| self.spawn(it)),
            Endpoint::Shm(path) => bind_shm(path, shm_mode).map(|it| self.spawn(it)),
            Endpoint::Bus(address) => {
                let porter = self.porter.clone().expect("only a node has a bus");
                TcpListener::bind(*address).map(|it| spawn(porter.serve(it)))
            }
            Endpoint::Metrics(address) => {
                TcpListener::bind(*address).map(|it| spawn(metrics::serve(it, self.server.clone())))
            }
        };
        let task = task.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen on {endpoint}: {error}"))
        })?;
        self.open.push(Open { endpoint: endpoint.clone(), task });
        Ok(())
    }

    fn spawn(&self, listener: impl Listen) -> JoinHandle<()> {
        spawn(accept(listener, self.server.clone(), self.feeder.clone()))
    }

    fn endpoints(&self) -> Vec<Endpoint> {
        self.open.iter().map(|it| it.endpoint.clone()).collect()
    }

    fn announce_changes(&self, before: &[Endpoint]) {
        let now = self.endpoints();
        for endpoint in before.iter().filter(|it| !now.contains(it)) {
            info!("no longer listening on {endpoint}");
        }
        for endpoint in now.iter().filter(|it| !before.contains(it)) {
            info!("listening on {endpoint}");
        }
    }
}
