//! The rules in force: the settings, and the states of the server that refuse or hold back commands.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use rdma_kv_cluster::{Routes, SlotSet};
use rdma_kv_runtime::internal::Notify;
use rdma_kv_runtime::time::timeout;
use rdma_kv_store::{Ledger, Store};

use super::{AppendLog, Clients, Failover, LogFailure, Monitors, Renames, Replicas, Stage};
use crate::config::settings::{Assignment, Refused};
use crate::config::{Config, Log};

/// What decides how commands are treated. It seldom changes, so each client works from a copy.
#[derive(Clone)]
pub(crate) struct Rules {
    pub(crate) config: Config,
    /// It lasts until the rules are amended, whatever the clock says, so that all who go by the same
    /// rules agree on whether there is one.
    pub(crate) pause: Option<Pause>,
    /// Holds back writes as a pause does, but no client can lift it.
    pub(crate) is_stopping: bool,
    /// Likewise, while `DEBUG RELOAD` saves the data and loads it again.
    pub(crate) is_reloading: bool,
    /// Likewise, until a replica has taken over.
    pub(crate) failover: Option<Failover>,
    pub(crate) loading: bool,
    pub(crate) save_failed: bool,
    /// Why the append-only file takes no writes.
    pub(crate) log_failure: Option<LogFailure>,
    /// Counts the changes of role.
    pub(crate) epoch: u64,
    pub(crate) link_is_up: bool,
    /// Whether expired keys go though nobody asks for them.
    pub(crate) sweeps: bool,

    /// Who serves each slot. `None` unless the server is in cluster mode.
    pub(crate) routes: Option<Arc<Routes>>,
    /// The slots whose keys are being removed, since they have gone to another node.
    pub(crate) purging: Option<Arc<SlotSet>>,
    /// Holds back writes, while a replica in the cluster catches up in order to take over.
    pub(crate) is_yielding: bool,
    /// Whether the bus has been silent for so long that the routes may be out of date.
    pub(crate) is_cut_off: bool,

    // These follow from the settings, the replicas, the disk and the monitors.
    /// Whether fewer replicas keep up than `min-replicas-to-write` asks for.
    pub(crate) lacks_replicas: bool,
    /// Holds back writes, since so many have yet to reach the append-only file.
    log_lags: bool,
    pub(crate) is_monitored: bool,
    pub(crate) notable: Notable,
}

/// A command that stays below all of these is only counted. Nothing logs it or shows it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Notable {
    pub(crate) time: Duration,
    pub(crate) request: usize,
    pub(crate) reply: usize,
}

impl Notable {
    fn of(config: &Config, is_monitored: bool) -> Self {
        let threshold = |log| config.log_threshold(log).unwrap_or(u64::MAX);
        let slow = Duration::from_micros(threshold(Log::Slow));
        let time = slow.min(config.spike_threshold().unwrap_or(Duration::MAX));
        Self {
            time: if is_monitored || (config.cluster.is_on && config.cluster.counts_slots) {
                Duration::ZERO
            } else {
                time
            },
            request: threshold(Log::LargeRequest) as usize,
            reply: threshold(Log::LargeReply) as usize,
        }
    }
}

impl Rules {
    /// Whether any command on data may be refused or held back.
    #[inline]
    pub(crate) fn are_strict(&self) -> bool {
        self.hold_writes()
            || self.loading
            || self.save_failed
            || self.log_failure.is_some()
            || self.lacks_replicas
            || self.config.primary.is_some()
            || self.purging.is_some()
            || self.is_cut_off
    }

    /// Whether they are still the ones in force.
    #[inline]
    pub(crate) fn are_current(&self, store: &Store) -> bool {
        self.config.store.edition == store.gate.edition()
    }

    /// Moves the failover on, if there is one.
    pub(crate) fn move_failover(&mut self, stage: Stage) {
        self.failover.iter_mut().for_each(|failover| failover.stage = stage);
    }

    /// Whether published messages go to replicas in the stream of writes. In a cluster the bus takes them.
    pub(crate) fn relays_messages(&self) -> bool {
        self.config.primary.is_none() && self.routes.is_none()
    }

    pub(crate) fn is_handing_over(&self) -> bool {
        self.failover.as_ref().is_some_and(|failover| failover.stage == Stage::HandingOver)
    }

    #[inline]
    pub(crate) fn hold_writes(&self) -> bool {
        self.pause.is_some()
            || self.log_lags
            || self.is_stopping
            || self.is_reloading
            || self.failover.is_some()
            || self.is_yielding
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Pause {
    /// Whether it holds back reads too.
    pub(crate) all: bool,
    pub(crate) until: Instant,
}

/// Keeps the rules, and brings each change of them to the store and the clients.
pub(crate) struct Rulebook {
    current: RwLock<Arc<Rules>>,
    /// Notified when a pause begins.
    paused: Notify,
    store: Arc<Store>,
    clients: Arc<Clients>,
    replicas: Arc<Replicas>,
    log: Arc<AppendLog>,
    pub(crate) monitors: Monitors,
    /// They never change.
    pub(crate) renames: Renames,
}

impl Rulebook {
    /// The rules of a server that has yet to load its data.
    pub(super) fn new(
        config: Config,
        renames: Renames,
        store: Arc<Store>,
        clients: Arc<Clients>,
        replicas: Arc<Replicas>,
        log: Arc<AppendLog>,
    ) -> Self {
        let rules = Rules {
            routes: config.cluster.is_on.then(Arc::default),
            config,
            pause: None,
            is_stopping: false,
            is_reloading: false,
            failover: None,
            loading: true,
            save_failed: false,
            log_failure: None,
            epoch: 0,
            link_is_up: false,
            sweeps: true,
            purging: None,
            is_yielding: false,
            is_cut_off: false,
            lacks_replicas: false,
            log_lags: false,
            is_monitored: false,
            notable: Notable::default(),
        };
        let rulebook = Self {
            current: RwLock::new(Arc::new(rules)),
            paused: Notify::default(),
            store,
            clients,
            replicas,
            log,
            monitors: Monitors::default(),
            renames,
        };
        // Derives what follows from the settings.
        rulebook.amend(|_| ());
        rulebook
    }

    /// Stripes may be locked.
    pub(crate) fn rules(&self) -> Arc<Rules> {
        self.current.read().clone()
    }

    /// That of the rules in force.
    pub(super) fn edition(&self) -> u64 {
        self.store.gate.edition()
    }

    /// Once this returns, only whoever has closed the gate can still use the store by the old rules.
    /// So for a change that forbids something, close it first. No stripe may be locked.
    pub(crate) fn amend<R>(&self, change: impl FnOnce(&mut Rules) -> R) -> R {
        let mut current = self.current.write();
        let rules = Arc::make_mut(&mut current);
        let outcome = change(rules);
        if !rules.config.append.is_on {
            self.store.journal.ledger.close();
        }
        rules.log_lags = self.log_lags(rules);
        rules.config.store.frozen = rules.hold_writes()
            || rules.config.primary.is_some()
            || rules.config.store.imports
            || (rules.loading && rules.config.append.is_on);
        rules.lacks_replicas = self.lacks_replicas(&rules.config);
        rules.is_monitored = !self.monitors.is_empty();
        rules.notable = Notable::of(&rules.config, rules.is_monitored);
        rules.config.store.set_ceiling(self.store.memory.get());
        self.store.journal.set_backlog(rules.config.repl_backlog_size);
        self.store.journal.hush(rules.is_yielding);
        rules.config.log_level.apply();
        rules.config.store.edition = self.store.gate.next_edition();
        drop(current);
        // It takes each lock in turn. A command passes the gate once it has its own.
        self.store.settle_memory();
        self.clients.all().iter().for_each(|client| client.wake());
        self.store.overfull.notify();
        self.log.summon();
        outcome
    }

    /// Brings the rules up to date, after a replica has come, gone, spoken or stayed silent.
    pub(crate) fn count_replicas(&self) {
        let rules = self.rules();
        if self.lacks_replicas(&rules.config) != rules.lacks_replicas {
            self.amend(|_| ());
        }
    }

    fn lacks_replicas(&self, config: &Config) -> bool {
        config.needs_replicas() && self.replicas.good(config.max_replica_lag) < config.min_replicas
    }

    /// Brings the rules up to date, after the append-only file has fallen behind or caught up.
    pub(crate) fn weigh_log(&self) {
        let rules = self.rules();
        if self.log_lags(&rules) != rules.log_lags {
            self.amend(|_| ());
        }
    }

    fn log_lags(&self, rules: &Rules) -> bool {
        let most = if rules.log_lags { Ledger::CAPACITY / 2 } else { Ledger::CAPACITY };
        rules.config.append.is_on && self.store.journal.ledger.arrears() > most
    }

    /// Holds back writes whenever the ledger is full, for as long as it is polled.
    pub(crate) async fn watch_log(self: Arc<Self>) {
        loop {
            self.store.journal.ledger.overflow.notified().await;
            self.weigh_log();
        }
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

    /// Ends each pause when its time is up, for as long as it is polled.
    pub(crate) async fn end_pauses(self: Arc<Self>) {
        loop {
            let pause = self.rules().pause;
            let left = pause
                .map_or(Duration::MAX, |it| it.until.saturating_duration_since(Instant::now()));
            if timeout(left, self.paused.notified()).await.is_err() {
                self.amend(|rules| rules.pause.take_if(|pause| pause.until <= Instant::now()));
            }
        }
    }
}
