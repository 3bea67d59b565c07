//! A server's side of its replicas: what their connections share, and keeping them alive.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdma_kv_store::Store;
use tracing::warn;

use super::rounds::Rounds;
use crate::shared::{Node, Phase, Replicas, Rulebook, Saves};

pub(crate) struct Feeder {
    store: Arc<Store>,
    pub(super) rulebook: Arc<Rulebook>,
    pub(super) replicas: Arc<Replicas>,
    pub(super) rounds: Arc<Rounds>,
    /// When the stream last had a replica to carry, and when it last had a `PING`.
    times: Mutex<Option<(Instant, Instant)>>,
}

impl Feeder {
    pub(crate) fn new(
        store: Arc<Store>,
        rulebook: Arc<Rulebook>,
        replicas: Arc<Replicas>,
        saves: Arc<Saves>,
        node: Option<Arc<Node>>,
    ) -> Self {
        let rounds = Arc::new(Rounds::new(store.clone(), rulebook.clone(), saves, node));
        Self { store, rulebook, replicas, rounds, times: Mutex::default() }
    }

    /// Once a second: drops silent replicas, shows the others that we live, and frees an unused backlog.
    pub(crate) fn tick(&self) {
        let (config, journal, now) =
            (&self.rulebook.rules().config, &self.store.journal, Instant::now());
        let mut times = self.times.lock();
        let (needed, pinged) = times.get_or_insert((now, now));
        for replica in self.replicas.all() {
            *needed = now;
            let progress = *replica.progress.lock();
            if progress.phase >= Phase::Loading
                && now - progress.heard > Duration::from_secs(config.repl_timeout)
            {
                warn!(
                    "dropping {}, a replica that has been silent for longer than repl-timeout",
                    replica.client.peer
                );
                replica.client.kill();
            }
        }
        if config.primary.is_some() {
            *needed = now;
        } else if *needed == now
            && (now - *pinged).as_secs_f64().round() >= config.repl_ping_period as f64
        {
            *pinged = now;
            journal.announce(&[b"PING"]);
        } else if (1..=(now - *needed).as_secs()).contains(&config.repl_backlog_ttl) {
            journal.stop();
        }
    }
}
