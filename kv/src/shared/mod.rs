//! What the cores of one server have in common.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use futures::channel::{mpsc, oneshot};
use parking_lot::{Mutex, RwLock};
use rdma_kv_runtime::internal::Notify;
use rdma_kv_store::{Store, random_id};

use super::Channels;
use super::clients::Clients;
use super::scripts::Scripts;
use super::shutdown::Farewell;
use super::slow_log::SlowLog;
use super::supervisor::{Order, Request};
use super::traffic::Traffic;
use crate::Config;
use crate::config::settings::{Assignment, Refused};
use crate::persistence::Persistence;
use crate::replication::Replication;

/// Commands on data never see this: they get only their locked part of the store.
pub(crate) struct Shared {
    pub(crate) store: Store,
    pub(crate) channels: Arc<Channels>,
    pub(crate) clients: Clients,
    pub(crate) traffic: Traffic,
    pub(crate) slow_log: Mutex<SlowLog>,
    pub(crate) persistence: Persistence,
    pub(crate) replication: Replication,
    pub(crate) scripts: Scripts,
    pub(crate) started: Instant,
    /// Forty random hexadecimal digits, by which clients notice a restart.
    pub(crate) run_id: String,
    rules: RwLock<Arc<Rules>>,
    /// Rings when a pause begins.
    pub(super) paused: Notify,
    /// Holds at most one request for each client, which waits for its answer.
    supervisor: mpsc::UnboundedSender<Order>,
}

/// What decides how commands are treated. It seldom changes, so each client works from a copy.
#[derive(Clone)]
pub(crate) struct Rules {
    pub(crate) config: Config,
    /// It lasts until the rules are amended, whatever the clock says, so that all who go by the same
    /// rules agree on whether there is one.
    pub(crate) pause: Option<Pause>,
    /// Holds back writes as a pause does, but no client can lift it.
    pub(crate) is_stopping: bool,
    pub(crate) loading: bool,
    pub(crate) save_failed: bool,
    /// Counts the changes of role.
    pub(crate) epoch: u64,
    pub(crate) link_is_up: bool,
}

impl Rules {
    /// Whether any command on data may be refused or held back.
    #[inline]
    pub(crate) fn are_strict(&self) -> bool {
        self.hold_writes() || self.loading || self.save_failed || self.config.primary.is_some()
    }

    #[inline]
    pub(crate) fn hold_writes(&self) -> bool {
        self.pause.is_some() || self.is_stopping
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Pause {
    /// Whether it holds back reads too.
    pub(crate) all: bool,
    pub(crate) until: Instant,
}

impl Shared {
    pub(super) fn new(
        config: Config,
        cores: usize,
        supervisor: mpsc::UnboundedSender<Order>,
    ) -> Self {
        let channels = Arc::<Channels>::default();
        Self {
            store: Store::new(cores, channels.clone()),
            channels,
            clients: Clients::new(cores),
            traffic: Traffic::new(cores),
            slow_log: Mutex::default(),
            persistence: Persistence::default(),
            replication: Replication::default(),
            scripts: Scripts::default(),
            started: Instant::now(),
            run_id: random_id(),
            rules: RwLock::new(Arc::new(Rules {
                config,
                pause: None,
                is_stopping: false,
                loading: true,
                save_failed: false,
                epoch: 0,
                link_is_up: false,
            })),
            paused: Notify::default(),
            supervisor,
        }
    }

    pub(crate) fn rules(&self) -> Arc<Rules> {
        self.rules.read().clone()
    }

    #[inline]
    pub(crate) fn is_current(&self, rules: &Rules) -> bool {
        rules.config.store.edition == self.store.gate.edition()
    }

    /// Once this returns, only whoever has closed the gate can still use the store by the old rules.
    /// So for a change that forbids something, close it first. No stripe may be locked.
    pub(crate) fn amend<R>(&self, change: impl FnOnce(&mut Rules) -> R) -> R {
        let mut current = self.rules.write();
        let rules = Arc::make_mut(&mut current);
        let outcome = change(rules);
        rules.config.store.frozen = rules.hold_writes() || rules.config.primary.is_some();
        rules.config.store.set_ceiling(self.store.memory.get());
        self.store.journal.set_backlog(rules.config.repl_backlog_size);
        rules.config.log_level.apply();
        rules.config.store.edition = self.store.gate.next_edition();
        drop(current);
        // It takes each lock in turn. A command passes the gate once it has its own.
        self.store.settle_memory();
        self.clients.all().iter().for_each(|client| client.wake());
        self.store.overfull.notify();
        outcome
    }

    /// Changes all of the settings, or none. It does not move a listener.
    pub(crate) fn configure(&self, assignments: &[Assignment]) -> Result<(), Refused> {
        self.amend(|rules| rules.config.with(assignments).map(|config| rules.config = config))
    }

    /// Starts a pause or ends it. One that is under way only ever gets longer and stricter.
    pub(crate) fn pause(&self, new: Option<Pause>) {
        self.amend(|rules| {
            rules.pause = match (new, rules.pause.filter(|old| old.until > Instant::now())) {
                (Some(new), Some(old)) => {
                    Some(Pause { all: new.all || old.all, until: new.until.max(old.until) })
                }
                (new, _) => new,
            };
        });
        self.paused.notify();
    }

    pub(crate) fn reset_counters(&self) {
        self.store.reset_counters();
        self.traffic.reset();
        self.scripts.cache.lock().evictions = 0;
    }

    /// Moves the listeners to where the new settings say and then adopts those, or does neither.
    pub(crate) fn rebind(
        &self,
        assignments: Vec<Assignment>,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        self.order(Request::Rebind(assignments))
    }

    /// Resolves once the server has stopped, or has found that it must not.
    pub(crate) fn shut_down(
        &self,
        farewell: Farewell,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        self.order(Request::ShutDown(farewell))
    }

    fn order(&self, request: Request) -> impl Future<Output = io::Result<()>> + use<> {
        let (done, outcome) = oneshot::channel();
        // An order that cannot be sent is dropped, and `outcome` learns of that.
        let _ = self.supervisor.unbounded_send((request, done));
        async {
            outcome.await.map_err(|_| {
                io::Error::new(io::ErrorKind::NotConnected, "the server has shut down")
            })?
        }
    }
}
