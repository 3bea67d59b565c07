//! The tasks that run beside the clients', each with the parts of the server that it uses.

use std::sync::Arc;

use rdma_kv_runtime::{JoinHandle, current_core, spawn, spawn_on_all};

use super::housekeeping::keep_house;
use crate::bus::{Bus, NodesFile, Porter};
use crate::migration;
use crate::persistence::{LogKeeper, Persistence};
use crate::replication::{Feeder, Follower, conduct_failovers};
use crate::shared::{Parcels, SaveRequests, Shared};

pub(super) struct Tasks {
    pub(super) persistence: Arc<Persistence>,
    pub(super) keeper: Arc<LogKeeper>,
    pub(super) feeder: Arc<Feeder>,
    pub(super) porter: Option<Porter>,
    bus: Option<Bus>,
    follower: Arc<Follower>,
    save_requests: SaveRequests,
    parcels: Parcels,
}

impl Tasks {
    pub(super) fn new(
        server: &Arc<Shared>,
        save_requests: SaveRequests,
        parcels: Parcels,
        file: Option<NodesFile>,
    ) -> Self {
        let Shared { store, rulebook, saves, log, replicas, node, .. } = &**server;
        let (bus, porter) =
            node.clone().zip(file).map(|(node, file)| Bus::new(server.clone(), node, file)).unzip();
        let run_id = &server.identity.run_id;
        let persistence = Arc::new(Persistence::new(
            store.clone(),
            rulebook.clone(),
            saves.clone(),
            log.clone(),
            run_id,
        ));
        let feeder = Feeder::new(
            store.clone(),
            rulebook.clone(),
            replicas.clone(),
            saves.clone(),
            node.clone(),
        );
        let follower = Follower {
            store: store.clone(),
            rulebook: rulebook.clone(),
            role: server.role.clone(),
            clients: server.clients.clone(),
            replicas: replicas.clone(),
            channels: server.channels.clone(),
            saves: saves.clone(),
            log: log.clone(),
            node: node.clone(),
        };
        Self {
            keeper: Arc::new(LogKeeper::new(persistence.clone())),
            persistence,
            feeder: Arc::new(feeder),
            porter,
            bus,
            follower: Arc::new(follower),
            save_requests,
            parcels,
        }
    }

    /// Each runs until it is aborted. Expiry has a task on every core, and the rest run on this one.
    pub(super) fn spawn(self, server: &Arc<Shared>) -> Vec<JoinHandle<()>> {
        let shared = server.clone();
        let mut tasks = spawn_on_all(|| expire(shared));
        tasks.extend([
            spawn(evict(server.clone())),
            spawn(keep_house(server.clone(), self.persistence.clone(), self.feeder)),
            spawn(server.rulebook.clone().end_pauses()),
            spawn(server.rulebook.clone().watch_log()),
            spawn(self.persistence.serve(self.save_requests)),
            spawn(self.follower.serve()),
            spawn(conduct_failovers(server.clone())),
            spawn(migration::deliver(self.parcels, server.rulebook.clone())),
        ]);
        tasks.extend(self.bus.map(|bus| spawn(bus.run())));
        tasks
    }
}

async fn expire(server: Arc<Shared>) {
    let tuning = || {
        let rules = server.rulebook.rules();
        let mut tuning = rules.config.store;
        tuning.frozen |= !rules.sweeps;
        tuning
    };
    let task = server.store.sweep(current_core(), tuning);
    server.spikes.time("expire-cycle", &server.rulebook, task).await;
}

async fn evict(server: Arc<Shared>) {
    let task = server.store.evict(|| server.rulebook.rules().config.store);
    server.spikes.time("eviction-cycle", &server.rulebook, task).await;
}
