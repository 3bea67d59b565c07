//! What the server does once a second, unasked.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rdma_kv_runtime::time::interval;
use rdma_kv_runtime::yield_now;
use tracing::debug;

use super::{Class, Client, Pause, Shared};
use crate::store::Room;
use crate::{persistence, replication};

const PERIOD: Duration = Duration::from_secs(1);

pub(super) async fn keep_house(server: Arc<Shared>) {
    let (mut ticks, mut totals, mut clients) = (interval(PERIOD), [0; 3], Vec::with_capacity(16));
    loop {
        ticks.tick().await;
        let (started, rules) = (Instant::now(), server.rules());
        server.store.tick(&rules.config.store);
        persistence::tick(&server);
        replication::tick(&server);
        measure(&server, &mut totals);
        server.clients.list_into(&mut clients);
        look_at_clients(&server, clients.drain(..));
        let is_over = |pause: &mut Pause| pause.until <= started;
        if rules.pause.is_some_and(|mut pause| is_over(&mut pause)) {
            server.amend(|rules| rules.pause.take_if(is_over));
        }
        while started.elapsed() < PERIOD
            && matches!(server.store.make_room(&server.rules().config.store), Ok(Room::Soon))
        {
            yield_now().await;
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
    let rules = server.rules();
    // A pause keeps clients from being active.
    let limit = Some(Duration::from_secs(rules.config.timeout))
        .filter(|it| !it.is_zero() && rules.pause.is_none());
    for client in clients {
        if limit.is_some_and(|limit| client.idle() > limit)
            && client.class() == Class::Normal
            && !client.is_blocked()
        {
            debug!("dropping {}, which is idle", client.peer);
            client.kill();
        } else if client.gauges.output.get() > 0 {
            // To see whether it has been over the soft limit for too long.
            client.wake();
        }
    }
    server.clients.evict(server);
}
