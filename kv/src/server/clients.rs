//! The register of connected clients: who is let in, and which core serves each.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rdma_kv_runtime::JoinHandle;

use super::traffic::CoreTraffic;
use super::transports::Peer;
use super::{Shared, Transport};

/// A client's number, which is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClientId(i64);

impl From<ClientId> for i64 {
    fn from(id: ClientId) -> Self {
        id.0
    }
}

pub(crate) struct Clients(Mutex<Register>);

struct Register {
    /// `None` until the client's task has been spawned.
    tasks: HashMap<ClientId, Option<JoinHandle<()>>>,
    census: Census,
}

#[derive(Clone, Default)]
pub(crate) struct Census {
    pub(crate) by_core: Vec<usize>,
    /// In the order of [`Transport::ALL`].
    pub(crate) by_transport: [usize; Transport::ALL.len()],
    pub(crate) admitted: i64,
    pub(crate) refused: u64,
}

/// Why a client is not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    Protected,
    Full,
}

/// A client's place in the register, which it gives up when this is dropped.
pub(crate) struct Admission {
    server: Arc<Shared>,
    id: ClientId,
    core: usize,
    transport: Transport,
}

impl Clients {
    pub(super) fn new(cores: usize) -> Self {
        let census = Census { by_core: vec![0; cores], ..Census::default() };
        Self(Mutex::new(Register { tasks: HashMap::new(), census }))
    }

    pub(crate) fn census(&self) -> Census {
        self.0.lock().census.clone()
    }

    /// Records the task that serves a client, unless the client has already left.
    pub(super) fn attach(&self, id: ClientId, task: JoinHandle<()>) {
        if let Some(slot) = self.0.lock().tasks.get_mut(&id) {
            *slot = Some(task);
        }
    }

    pub(super) fn take_tasks(&self) -> Vec<JoinHandle<()>> {
        self.0.lock().tasks.values_mut().filter_map(Option::take).collect()
    }
}

impl Admission {
    /// Lets a client in, on the core that has the fewest.
    pub(super) fn request(server: &Arc<Shared>, peer: Peer) -> Result<Self, Refusal> {
        let (protected, limit) = {
            let config = server.config();
            (config.protected_mode, config.max_clients)
        };
        let Register { tasks, census } = &mut *server.clients.0.lock();
        let full = (tasks.len() >= limit).then_some(Refusal::Full);
        if let Some(refusal) =
            full.or((protected && !peer.is_local()).then_some(Refusal::Protected))
        {
            census.refused += 1;
            return Err(refusal);
        }

        let core = (0..census.by_core.len()).min_by_key(|&core| census.by_core[core]).unwrap_or(0);
        let transport = peer.transport();
        census.admitted += 1;
        census.by_core[core] += 1;
        census.by_transport[transport as usize] += 1;
        let id = ClientId(census.admitted);
        tasks.insert(id, None);
        Ok(Self { server: server.clone(), id, core, transport })
    }

    pub(crate) fn server(&self) -> &Arc<Shared> {
        &self.server
    }

    pub(crate) fn id(&self) -> ClientId {
        self.id
    }

    pub(super) fn core(&self) -> usize {
        self.core
    }

    /// The counters of the client's core.
    pub(crate) fn counters(&self) -> &CoreTraffic {
        self.server.traffic.core(self.core)
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        let Register { tasks, census } = &mut *self.server.clients.0.lock();
        tasks.remove(&self.id);
        census.by_core[self.core] -= 1;
        census.by_transport[self.transport as usize] -= 1;
    }
}

impl Refusal {
    pub(super) fn reply(self) -> &'static str {
        match self {
            Self::Full => "-ERR max number of clients reached\r\n",
            Self::Protected => {
                "-DENIED Running in protected mode, in which only clients on the server's own host \
                 are served. If everyone who can reach this server may use it, start it with \
                 '--protected-mode no', or send 'CONFIG SET protected-mode no' from its host.\r\n"
            }
        }
    }
}
