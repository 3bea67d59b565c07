//! The tasks that run beside the clients', each with the parts of the server that it uses.

use std::sync::Arc;

use rdma_kv_runtime::{JoinHandle, current_core, spawn, spawn_on_all};

use super::housekeeping::keep_house;
use crate::persistence::Persistence;
use crate::replication::{Feeder, Follower};
use crate::shared::{SaveRequests, Shared};

pub(super) struct Tasks {
    pub(super) persistence: Arc<Persistence>,
    pub(super) feeder: Arc<Feeder>,
    follower: Arc<Follower>,
    save_requests: SaveRequests,
}

impl Tasks {
    pub(super) fn new(server: &Shared, save_requests: SaveRequests) -> Self {
        let Shared { store, rulebook, saves, replicas, .. } = server;
        let run_id = &server.identity.run_id;
        let persistence = Persistence::new(store.clone(), rulebook.clone(), saves.clone(), run_id);
        let feeder = Feeder::new(store.clone(), rulebook.clone(), replicas.clone(), saves.clone());
        let follower = Follower {
            store: store.clone(),
            rulebook: rulebook.clone(),
            role: server.role.clone(),
            clients: server.clients.clone(),
            replicas: replicas.clone(),
            channels: server.channels.clone(),
            saves: saves.clone(),
        };
        Self {
            persistence: Arc::new(persistence),
            feeder: Arc::new(feeder),
            follower: Arc::new(follower),
            save_requests,
        }
    }

    /// Each runs until it is aborted. Expiry has a task on every core, and the rest run on this one.
    pub(super) fn spawn(self, server: &Arc<Shared>) -> Vec<JoinHandle<()>> {
        let parts = || (server.store.clone(), server.rulebook.clone());
        let (store, rulebook) = parts();
        let mut tasks = spawn_on_all(|| async move {
            store.sweep(current_core(), || rulebook.rules().config.store).await
        });
        let (store, rulebook) = parts();
        tasks.extend([
            spawn(async move { store.evict(|| rulebook.rules().config.store).await }),
            spawn(keep_house(server.clone(), self.persistence.clone(), self.feeder)),
            spawn(server.rulebook.clone().end_pauses()),
            spawn(self.persistence.serve(self.save_requests)),
            spawn(self.follower.serve()),
        ]);
        tasks
    }
}
