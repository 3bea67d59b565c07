//! The register of connected clients: who is let in, which core serves each, and what they cost.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rdma_kv_runtime::{JoinHandle, current_core};
use rdma_kv_store::Store;
use tracing::warn;

use super::client::ClientId;
use super::{Client, CoreTraffic, Peer, Traffic};
use crate::config::{Class, Config, Transport};

/// A client's memory may differ by this much from what the totals have for it.
const UNREPORTED: usize = 16 << 10;

pub(crate) struct Clients {
    register: Mutex<Register>,
    /// What `maxmemory-clients` limits.
    memory: AtomicIsize,
    /// Held while choosing whom to evict, so that two cores do not both make the same room.
    evicting: Mutex<()>,
    /// What clients have to themselves counts towards its memory.
    store: Arc<Store>,
    traffic: Arc<Traffic>,
}

#[derive(Default)]
struct Register {
    /// Each with its task, once that has been spawned.
    clients: BTreeMap<ClientId, (Arc<Client>, Option<JoinHandle<()>>)>,
    last_id: ClientId,
    census: Census,
}

#[derive(Clone, Default)]
pub(crate) struct Census {
    pub(crate) by_core: Vec<usize>,
    /// In the order of [`Transport::ALL`].
    pub(crate) by_transport: [usize; Transport::ALL.len()],
}

/// Why a client is not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Protected,
    Full,
}

/// A client's place in the register, which it gives up when this is dropped.
pub(crate) struct Registration {
    clients: Arc<Clients>,
    client: Arc<Client>,
    /// The two figures of [`Registration::account`], as the totals have them.
    reported: (usize, usize),
}

impl Clients {
    pub(super) fn new(cores: usize, store: Arc<Store>, traffic: Arc<Traffic>) -> Self {
        let census = Census { by_core: vec![0; cores], ..Census::default() };
        let register = Mutex::new(Register { census, ..Register::default() });
        Self { register, memory: AtomicIsize::new(0), evicting: Mutex::new(()), store, traffic }
    }

    /// Lets a client in, on the core that has the fewest.
    pub(crate) fn admit(
        self: &Arc<Self>,
        peer: Peer,
        config: &Config,
    ) -> Result<Registration, Refusal> {
        let is_shut_out = config.protected_mode && config.users.are_open() && !peer.is_local();
        let register = &mut *self.register.lock();
        let full = (register.clients.len() >= config.max_clients).then_some(Refusal::Full);
        if let Some(refusal) = full.or(is_shut_out.then_some(Refusal::Protected)) {
            self.traffic.events.lock().refused_clients += 1;
            return Err(refusal);
        }

        let by_core = &register.census.by_core;
        let core = (0..by_core.len()).min_by_key(|&core| by_core[core]).unwrap_or(0);
        self.traffic.events.lock().connections += 1;
        Ok(self.enter(register, peer, core))
    }

    /// Lists a connection that the server has made itself, on this core.
    pub(crate) fn list_own(self: &Arc<Self>, peer: Peer) -> Registration {
        self.enter(&mut self.register.lock(), peer, current_core())
    }

    fn enter(self: &Arc<Self>, register: &mut Register, peer: Peer, core: usize) -> Registration {
        let Register { clients, last_id, census } = register;
        census.by_core[core] += 1;
        census.by_transport[peer.transport() as usize] += 1;
        *last_id += 1;
        let client = Arc::new(Client::new(*last_id, peer, core));
        clients.insert(client.id, (client.clone(), None));
        Registration { clients: self.clone(), client, reported: (0, 0) }
    }

    pub(crate) fn census(&self) -> Census {
        self.register.lock().census.clone()
    }

    pub(crate) fn get(&self, id: ClientId) -> Option<Arc<Client>> {
        self.register.lock().clients.get(&id).map(|(client, _)| client.clone())
    }

    /// Oldest first.
    pub(crate) fn all(&self) -> Vec<Arc<Client>> {
        let mut all = Vec::new();
        self.list_into(&mut all);
        all
    }

    pub(crate) fn list_into(&self, all: &mut Vec<Arc<Client>>) {
        all.extend(self.register.lock().clients.values().map(|(client, _)| client.clone()));
    }

    pub(crate) fn memory(&self) -> usize {
        self.memory.load(Relaxed).max(0).cast_unsigned()
    }

    /// Records the task that serves a client, unless the client has already left.
    pub(crate) fn attach(&self, id: ClientId, task: JoinHandle<()>) {
        if let Some((_, slot)) = self.register.lock().clients.get_mut(&id) {
            *slot = Some(task);
        }
    }

    pub(crate) fn take_tasks(&self) -> Vec<JoinHandle<()>> {
        self.register.lock().clients.values_mut().filter_map(|(_, task)| task.take()).collect()
    }

    /// Drops the largest clients, until the rest are within `maxmemory-clients`.
    pub(crate) fn evict(&self, config: &Config) {
        let Some(limit) = config.clients_memory().filter(|&limit| self.memory() > limit) else {
            return;
        };
        let _turn = self.evicting.lock();
        let alive = self.all().into_iter().filter(|client| !client.is_killed());
        let counted =
            alive.filter(|client| matches!(client.class(), Class::Normal | Class::Subscriber));
        let mut sized: Vec<_> =
            counted.map(|client| (client.gauges.memory.get() as usize, client)).collect();
        let mut total: usize = sized.iter().map(|(size, _)| size).sum();
        sized.sort_by_key(|&(size, _)| Reverse(size));
        for (size, client) in sized.into_iter().filter(|(_, client)| !client.labels.lock().no_evict)
        {
            if total <= limit {
                break;
            }
            warn!(
                "evicting {}, which holds {size} bytes: clients are over maxmemory-clients",
                client.peer
            );
            self.traffic.events.lock().evicted_clients += 1;
            client.kill();
            total -= size;
        }
    }
}

impl Registration {
    #[inline]
    pub(crate) fn client(&self) -> &Arc<Client> {
        &self.client
    }

    /// The counters of the client's core.
    #[inline]
    pub(crate) fn counters(&self) -> &CoreTraffic {
        self.clients.traffic.core(self.client.core)
    }

    /// Records the memory that the client has to itself, and that with what it shares: stored values
    /// and published messages that it has yet to be sent.
    #[inline]
    pub(crate) fn account(&mut self, own: usize, total: usize, config: &Config) {
        self.client.gauges.memory.set(total);
        let (old_own, old_total) = self.reported;
        if own.abs_diff(old_own).max(total.abs_diff(old_total)) > UNREPORTED || old_total == 0 {
            self.report(own, total);
            if total > old_total {
                self.clients.evict(config);
            }
        }
    }

    fn report(&mut self, own: usize, total: usize) {
        let (old_own, old_total) = std::mem::replace(&mut self.reported, (own, total));
        self.clients.store.memory.add(own.cast_signed() - old_own.cast_signed());
        self.clients.memory.fetch_add(total.cast_signed() - old_total.cast_signed(), Relaxed);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.report(0, 0);
        self.client.detach();
        let Register { clients, census, .. } = &mut *self.clients.register.lock();
        clients.remove(&self.client.id);
        census.by_core[self.client.core] -= 1;
        census.by_transport[self.client.peer.transport() as usize] -= 1;
        self.client.uptake.reach(None);
    }
}

impl Refusal {
    pub(crate) fn reply(self) -> &'static str {
        match self {
            Self::Full => "-ERR max number of clients reached\r\n",
            Self::Protected => {
                "-DENIED Running in protected mode, in which only clients on the server's own host \
                 are served. Set a password with requirepass. Or, if everyone who can reach this \
                 server may use it, start it with '--protected-mode no', or send \
                 'CONFIG SET protected-mode no' from its host.\r\n"
            }
        }
    }
}
