//! The cluster's state machine, which commands and the bus's task share.
//!
//! Whoever changes the machine leaves the actions that follow to that task, which alone carries them
//! out, in order. Some need the gate closed. A command that has closed it *lends* it to the task, and
//! waits until all is done. So no write falls between the command's checks and their consequences.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use futures::channel::oneshot;
use futures::lock;
use parking_lot::Mutex;
use rdma_kv_cluster::{Action, Cluster, LinkId, Local, Millis, PrimaryLink, Refusal};
use rdma_kv_runtime::internal::Notify;
use rdma_kv_store::Store;

use super::SlotUsage;
use crate::shared::{LinkState, Role, Rulebook, Rules};

/// Publishers wait once this many bytes have yet to be handed to the links.
const MAX_UNSENT: usize = 8 << 20;

pub(crate) struct Node {
    /// Locked after any stripes.
    state: Mutex<State>,
    clock: Clock,
    rulebook: Arc<Rulebook>,
    store: Arc<Store>,
    role: Arc<Role>,
    /// Notified when there may be an action or a waiter.
    pub(crate) summons: Notify,
    /// Held by the task while it feeds the machine, and by a transaction from its first change to
    /// its end, so that no message falls between its changes.
    pub(crate) turn: Arc<lock::Mutex<()>>,
    /// The bytes that each open link has yet to send.
    pub(crate) backlogs: Mutex<HashMap<LinkId, Arc<AtomicUsize>>>,
    pub(crate) usage: SlotUsage,
    unsent: AtomicUsize,
}

struct State {
    machine: Cluster,
    /// That of the rules whose settings the machine has.
    edition: u64,
    waiters: Vec<Waiter>,
    /// Why the task cannot get on.
    obstacle: Option<String>,
}

struct Waiter {
    lends_gate: bool,
    done: oneshot::Sender<Result<Settled, String>>,
}

/// How the actions have gone that somebody has waited for.
#[derive(Clone, Default)]
pub(crate) struct Settled {
    /// Whether the data has to go. Only the holder of the gate can see to that.
    pub(crate) is_flush_due: bool,
    /// Why the file could not be written, if the node carries on without it.
    pub(crate) unsaved: Option<String>,
}

/// Unix time that never goes back.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant, Millis);

impl Clock {
    pub(crate) fn start() -> Self {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(Instant::now(), unix.as_millis() as Millis)
    }

    pub(crate) fn now(self) -> Millis {
        self.at(Instant::now())
    }

    fn at(self, instant: Instant) -> Millis {
        self.1 + instant.saturating_duration_since(self.0).as_millis() as Millis
    }
}

impl Node {
    pub(in crate::shared) fn new(
        (machine, clock): (Cluster, Clock),
        rulebook: Arc<Rulebook>,
        store: Arc<Store>,
        role: Arc<Role>,
    ) -> Self {
        let state = State { machine, edition: 0, waiters: Vec::new(), obstacle: None };
        Self {
            state: Mutex::new(state),
            clock,
            rulebook,
            store,
            role,
            summons: Notify::default(),
            turn: Arc::default(),
            backlogs: Mutex::default(),
            usage: SlotUsage::default(),
            unsent: AtomicUsize::new(0),
        }
    }

    /// Brings the machine up to date with the settings and with replication, and hands it to `work`
    /// with the time. Any action that follows may wait for the next tick.
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut Cluster, Millis) -> R) -> R {
        self.with_keys(true, work)
    }

    /// Likewise, for one who knows whether the store has any key.
    pub(crate) fn with_keys<R>(
        &self,
        has_keys: bool,
        work: impl FnOnce(&mut Cluster, Millis) -> R,
    ) -> R {
        let state = &mut *self.state.lock();
        let rules = self.rulebook.rules();
        if mem::replace(&mut state.edition, rules.config.store.edition) != state.edition {
            state.machine.configure(rules.config.bus_settings());
        }
        state.machine.observe(self.local(&rules, has_keys));
        work(&mut state.machine, self.clock.now())
    }

    fn local(&self, rules: &Rules, has_keys: bool) -> Local {
        let link = *self.role.link.lock();
        let primary_link = match (link.state, link.heard, link.down_since) {
            (LinkState::Connected, Some(heard), _) => {
                PrimaryLink::Up { last_interaction: self.clock.at(heard) }
            }
            (.., Some(since)) => PrimaryLink::Down { since: self.clock.at(since) },
            _ => PrimaryLink::NeverSynced,
        };
        // Its offset is then in some other history.
        let is_stranger =
            rules.config.primary.is_some() && primary_link == PrimaryLink::NeverSynced;
        Local {
            repl_offset: if is_stranger { 0 } else { self.store.journal.offset() },
            primary_link,
            has_keys,
            is_loading: rules.loading || rules.is_reloading,
        }
    }

    /// The text of `CLUSTER INFO`.
    pub(crate) fn info(&self) -> String {
        let info = self.with(|machine, _| machine.info());
        let is_cut_off = self.rulebook.rules().is_cut_off;
        if is_cut_off { info.replacen("cluster_state:ok", "cluster_state:fail", 1) } else { info }
    }

    /// Passes a message on to the other nodes. Returns whether the publisher should now
    /// [wait](Self::settle), because it is far ahead of the bus.
    pub(crate) fn publish(
        &self,
        channel: &[u8],
        message: &[u8],
        is_sharded: bool,
    ) -> Result<bool, Refusal> {
        /// About what a message takes besides its payload.
        const OVERHEAD: usize = 256;
        self.state.lock().machine.publish(channel, message, is_sharded)?;
        self.summons.notify();
        let size = channel.len() + message.len() + OVERHEAD;
        Ok(self.unsent.fetch_add(size, Relaxed) > MAX_UNSENT)
    }

    /// Resolves once every action so far has been carried out, or with the reason why that cannot
    /// be. A caller who has closed the gate must say so, and keep it closed until then.
    pub(crate) fn settle(
        &self,
        lends_gate: bool,
    ) -> impl Future<Output = Result<Settled, String>> + use<> {
        let ((done, outcome), state) = (oneshot::channel(), &mut *self.state.lock());
        match &state.obstacle {
            Some(reason) => drop(done.send(Err(reason.clone()))),
            None => state.waiters.push(Waiter { lends_gate, done }),
        }
        self.summons.notify();
        async { outcome.await.unwrap_or_else(|_| Err("the server has shut down".into())) }
    }

    /// Why nothing can be settled now.
    pub(crate) fn obstacle(&self) -> Option<String> {
        self.state.lock().obstacle.clone()
    }
}

/// For the bus's task.
impl Node {
    /// If there is none, those who wait are told of `settled`, which starts afresh.
    pub(crate) fn next_action(&self, settled: &mut Settled) -> Option<Action> {
        let state = &mut *self.state.lock();
        let action = state.machine.poll_action();
        if action.is_none() {
            self.unsent.store(0, Relaxed);
            let settled = mem::take(settled);
            state.waiters.drain(..).for_each(|it| drop(it.done.send(Ok(settled.clone()))));
        }
        action
    }

    /// Whether a command has closed the gate, and keeps it so until there is no next action.
    pub(crate) fn is_gate_lent(&self) -> bool {
        self.state.lock().waiters.iter().any(|it| it.lends_gate && !it.done.is_canceled())
    }

    /// While there is one, nobody is kept waiting.
    pub(crate) fn set_obstacle(&self, obstacle: Option<String>) {
        let state = &mut *self.state.lock();
        if let Some(reason) = &obstacle {
            state.waiters.drain(..).for_each(|it| drop(it.done.send(Err(reason.clone()))));
        }
        state.obstacle = obstacle;
    }
}
