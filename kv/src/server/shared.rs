//! What the cores of one server have in common.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Instant;

use futures::channel::{mpsc, oneshot};
use parking_lot::{RwLock, RwLockReadGuard};

use super::clients::Clients;
use super::supervisor::Rebind;
use super::traffic::Traffic;
use crate::Config;
use crate::config::settings::{Assignment, Refused};
use crate::store::Store;

/// Commands on data never see this: they get only their locked part of the store.
pub(crate) struct Shared {
    pub(crate) store: Store,
    pub(crate) clients: Clients,
    pub(crate) traffic: Traffic,
    pub(crate) started: Instant,
    /// Forty random hexadecimal digits, by which clients notice a restart.
    pub(crate) run_id: String,
    pub(super) config: RwLock<Config>,
    /// Holds at most one request for each client, which waits for its answer.
    supervisor: mpsc::UnboundedSender<Rebind>,
}

impl Shared {
    pub(super) fn new(
        config: Config,
        cores: usize,
        supervisor: mpsc::UnboundedSender<Rebind>,
    ) -> Self {
        let random = RandomState::new();
        Self {
            store: Store::new(cores),
            clients: Clients::new(cores),
            traffic: Traffic::new(cores),
            started: Instant::now(),
            run_id: (0..5).map(|n| format!("{:08x}", random.hash_one(n) as u32)).collect(),
            config: RwLock::new(config),
            supervisor,
        }
    }

    /// The current settings. Never hold them across an await.
    pub(crate) fn config(&self) -> RwLockReadGuard<'_, Config> {
        self.config.read()
    }

    /// Changes all of the settings, or none. It does not move a listener.
    pub(crate) fn configure(&self, assignments: &[Assignment]) -> Result<(), Refused> {
        let mut config = self.config.write();
        *config = config.with(assignments)?;
        Ok(())
    }

    /// Moves the listeners to where the new settings say and then adopts those, or does neither.
    pub(crate) fn rebind(
        &self,
        assignments: Vec<Assignment>,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        let (done, outcome) = oneshot::channel();
        // A request that cannot be sent is dropped, and `outcome` learns of that.
        let _ = self.supervisor.unbounded_send(Rebind { assignments, done });
        async { outcome.await.map_err(|_| io::Error::other("the server is shutting down"))? }
    }

    pub(super) fn stop(&self) {
        self.supervisor.close_channel();
    }
}
