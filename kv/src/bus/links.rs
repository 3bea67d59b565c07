//! The open links of the bus, each with a task of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, net};

use bytes::Bytes;
use futures::channel::mpsc;
use rdma_kv_cluster::LinkId;
use rdma_kv_runtime::{JoinHandle, spawn};

use super::link::{Budget, Event, Link, Opened};
use crate::shared::{Node, Rulebook};

/// What `cluster-link-sendbuf-limit 0` comes to.
const DEFAULT_SEND_LIMIT: usize = 1 << 30;

pub(super) struct Links {
    open: HashMap<LinkId, Open>,
    rulebook: Arc<Rulebook>,
    node: Arc<Node>,
    events: mpsc::Sender<Event>,
    budget: Budget,
}

struct Open {
    outbox: mpsc::UnboundedSender<Bytes>,
    /// The bytes in it.
    backlog: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Links {
    pub(super) fn new(
        rulebook: Arc<Rulebook>,
        node: Arc<Node>,
        events: mpsc::Sender<Event>,
    ) -> Self {
        Self { open: HashMap::new(), rulebook, node, events, budget: Budget::default() }
    }

    pub(super) fn connect(&mut self, id: LinkId, host: String, port: u16) {
        let rules = self.rulebook.rules();
        self.start(id, async move { Opened::connect(&host, port, &rules.config.tls).await });
    }

    pub(super) fn accept(&mut self, id: LinkId, socket: net::TcpStream) {
        let rules = self.rulebook.rules();
        self.start(id, async move { Opened::accept(socket, &rules.config.tls).await });
    }

    /// The state machine closes a link that takes too long to open.
    fn start(&mut self, id: LinkId, opening: impl Future<Output = io::Result<Opened>> + 'static) {
        let ((outbox, unsent), backlog) = (mpsc::unbounded(), Arc::<AtomicUsize>::default());
        let (events, budget) = (self.events.clone(), self.budget.clone());
        let link = Link { id, events, unsent, backlog: backlog.clone(), budget };
        self.node.backlogs.lock().insert(id, backlog.clone());
        self.open.insert(id, Open { outbox, backlog, task: spawn(link.run(opening)) });
    }

    /// Returns `false` if the link is too far behind to be given more.
    pub(super) fn send(&mut self, id: LinkId, message: Bytes) -> bool {
        let Some(Open { outbox, backlog, .. }) = self.open.get(&id) else { return true };
        let limit = self.rulebook.rules().config.cluster.send_limit;
        let has_room = backlog.fetch_add(message.len(), Relaxed)
            <= if limit == 0 { DEFAULT_SEND_LIMIT } else { limit };
        // If its task has ended, word of that is on its way.
        let _ = outbox.unbounded_send(message);
        has_room
    }

    pub(super) fn close(&mut self, id: LinkId) {
        self.open.remove(&id);
        self.node.backlogs.lock().remove(&id);
    }
}
