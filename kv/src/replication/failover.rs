//! Moves a `FAILOVER` on: waits for a replica to have every write, and then follows that replica.
//!
//! The link to it does the rest, by asking it to become the primary as it asks to sync.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdma_kv_runtime::time::sleep;
use tracing::info;

use crate::config::Primary;
use crate::shared::{Failover, Phase, Shared, Stage};

const POLL_PERIOD: Duration = Duration::from_millis(2);

enum Move {
    HandOver(Primary),
    Abort(&'static str),
}

/// Sees to each failover, for as long as it is polled.
pub(crate) async fn conduct_failovers(server: Arc<Shared>) {
    let current =
        || server.rulebook.rules().failover.clone().filter(|it| it.stage != Stage::HandingOver);
    loop {
        server.role.failover.notified().await;
        if current().is_some_and(|it| it.stage == Stage::CatchingUp) {
            // The transaction that began it may have writes that have yet to reach the journal.
            server.store.gate.pass().turn().await;
            server.store.journal.announce(&[b"REPLCONF", b"GETACK", b"*"]);
        }
        while let Some(failover) = current() {
            if next_move(&server, &failover).is_none() {
                sleep(POLL_PERIOD).await;
                continue;
            }
            // Anything may have changed by the time that the gate is ours.
            let _exclusive = server.store.gate.close().await;
            match current().and_then(|failover| next_move(&server, &failover)) {
                Some(Move::HandOver(heir)) => {
                    info!("handing over to {heir}");
                    server.rulebook.amend(|rules| rules.move_failover(Stage::HandingOver));
                    server.set_primary(Some(heir));
                }
                Some(Move::Abort(reason)) => server.abort_failover(reason),
                None => {}
            }
        }
    }
}

fn next_move(server: &Shared, failover: &Failover) -> Option<Move> {
    if failover.stage == Stage::Refused {
        return Some(Move::Abort("the replica has refused to take over"));
    }
    let offset = server.store.journal.offset();
    let level = server.replicas.all().into_iter().filter(|replica| {
        let progress = replica.progress.lock();
        progress.phase == Phase::Online && progress.offset >= offset && replica.handshake.port != 0
    });
    let is_wanted = |address: &Primary| failover.heir.as_ref().is_none_or(|heir| heir == address);
    if let Some(heir) = level.map(|replica| replica.address()).find(is_wanted) {
        return Some(Move::HandOver(heir));
    }
    failover.deadline.filter(|&deadline| deadline <= Instant::now())?;
    let forced = failover.heir.clone().filter(|_| failover.is_forced);
    Some(forced.map_or(Move::Abort("no replica has caught up in time"), Move::HandOver))
}
