//! What the server does unasked, once a second.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rdma_kv_runtime::time::interval;

use crate::persistence::Persistence;
use crate::replication::Feeder;
use crate::shared::{Client, Shared};

const PERIOD: Duration = Duration::from_secs(1);

pub(super) async fn keep_house(
    server: Arc<Shared>,
    persistence: Arc<Persistence>,
    feeder: Arc<Feeder>,
) {
    let (mut ticks, mut totals, mut clients) = (interval(PERIOD), [0; 3], Vec::with_capacity(16));
    loop {
        ticks.tick().await;
        let rules = server.rulebook.rules();
        server.store.tick(&rules.config.store);
        persistence.tick();
        feeder.tick();
        server.rulebook.count_replicas();
        measure(&server, &mut totals);
        server.clients.list_into(&mut clients);
        look_at_clients(&server, clients.drain(..));
        if server.store.is_full(&rules.config.store) {
            server.store.overfull.notify();
        }
    }
}

fn measure(server: &Shared, before: &mut [u64; 3]) {
    let traffic = &server.traffic;
    let now = [
        traffic.commands(),
        traffic.total(|core| &core.bytes_in),
        traffic.total(|core| &core.bytes_out),
    ];
    *traffic.rates.lock() = std::array::from_fn(|index| now[index].saturating_sub(before[index]));
    *before = now;
    traffic.peak_memory.fetch_max(server.store.memory.get(), Relaxed);
}

fn look_at_clients(server: &Shared, clients: impl Iterator<Item = Arc<Client>>) {
    let config = &server.rulebook.rules().config;
    let limit = config.idle_limit();
    for client in clients {
        // Its own task knows whether it is the client that keeps it waiting, and since when its output
        // has been over the soft limit.
        if limit.is_some_and(|limit| client.idle() > limit) || client.gauges.output.get() > 0 {
            client.wake();
        }
    }
    server.clients.evict(config);
}
