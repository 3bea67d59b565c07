//! What has to succeed before the server may stop.

use std::io;
use std::pin::pin;
use std::time::{Duration, Instant};

use rdma_kv_runtime::time::{sleep, timeout};

use super::cluster::name_successor;
use crate::config::Class;
use crate::persistence::Persistence;
use crate::shared::{Farewell, Shared};

/// How long replicas may fail to get any closer to the last write.
const CATCH_UP: Duration = Duration::from_secs(10);

/// The longest that a script is waited for, if `busy-reply-threshold` is not shorter.
const SCRIPT: Duration = Duration::from_secs(5);

/// How much longer a save waits for a command such as `MIGRATE`.
const COMMAND: Duration = Duration::from_secs(60);

/// How long the append-only file may fail to get any closer to the last write.
const DISK: Duration = Duration::from_secs(30);

/// Peers that keep moving get this many times as long as those that do not, and no more.
const PATIENCE: u32 = 6;

const POLL_PERIOD: Duration = Duration::from_millis(5);

/// Stops all writes, lets replicas and the append-only file have the last ones, and saves.
/// If that fails, writes go on.
pub(super) async fn prepare(
    server: &Shared,
    persistence: &Persistence,
    farewell: Farewell,
) -> io::Result<()> {
    server.rulebook.amend(|rules| rules.is_stopping = true);
    let outcome = settle(server, persistence, farewell).await;
    if outcome.is_err() && !farewell.force {
        server.rulebook.amend(|rules| rules.is_stopping = false);
    }
    outcome
}

async fn settle(server: &Shared, persistence: &Persistence, farewell: Farewell) -> io::Result<()> {
    let rules = server.rulebook.rules();
    // While the file is being loaded, it holds more than we do.
    let saves = !rules.loading && farewell.save.unwrap_or(!rules.config.save.is_empty());
    let has_ended = outlast_script(server).await || (saves && outlast_command(server).await);
    let obstacle = || {
        io::Error::other(match server.scripts.running.routine() {
            Some(_) => "cannot save while a script is running (stop it with SCRIPT KILL)",
            None => "cannot save while a long command, such as MIGRATE, is running",
        })
    };
    if !has_ended {
        if saves && !farewell.force {
            return Err(obstacle());
        }
        // Should it end after all, its client must not be told that it has succeeded.
        let others = server.clients.all().into_iter().filter(|it| it.class() != Class::Replica);
        others.for_each(|client| client.kill());
    }
    let offset = server.store.journal.offset();
    if !farewell.now {
        await_replicas(server).await;
    }
    let logged = if rules.loading { Ok(()) } else { await_log(server, persistence).await };
    let saved = match (saves, has_ended) {
        (false, _) => Ok(()),
        (true, false) => Err(obstacle()),
        (true, true) => {
            server.saves.cancel_background();
            server.replicas.abandon_full_syncs();
            server.saves.save().await
        }
    };
    let outcome = logged.and(saved);
    if let Some(node) = server.node.as_ref().filter(|_| farewell.hands_over)
        && (outcome.is_ok() || farewell.force)
        && name_successor(server, node, offset)
    {
        await_replicas(server).await;
    }
    outcome
}

/// A restart would load the append-only file and not the snapshot, so that must have everything.
async fn await_log(server: &Shared, persistence: &Persistence) -> io::Result<()> {
    if !server.log.is_whole() && server.rulebook.rules().config.append.is_on {
        server.saves.cancel_background();
        server.replicas.abandon_full_syncs();
    }
    let progress = || (server.log.record.lock().rewritten, server.store.journal.ledger.arrears());
    let mut logged = pin!(persistence.await_log());
    loop {
        let before = progress();
        match timeout(DISK, &mut logged).await {
            Ok(outcome) => return outcome,
            Err(_) if progress() != before => {}
            Err(_) => return Err(io::Error::other("the append-only file makes no progress")),
        }
    }
}

/// Waits for whoever closed the gate under the old rules, and returns whether they have opened it.
async fn outlast_script(server: &Shared) -> bool {
    let (gate, threshold) = (&server.store.gate, server.rulebook.rules().config.busy_threshold());
    let (pass, limit) = (gate.pass(), threshold.map_or(SCRIPT, |it| it.min(SCRIPT)));
    let waited = gate.closed_at().map_or(Duration::ZERO, |since| since.elapsed());
    timeout(limit.saturating_sub(waited), pass.turn()).await.is_ok()
}

/// Any other command that closes the gate ends by itself, so it is worth a longer wait.
async fn outlast_command(server: &Shared) -> bool {
    let pass = server.store.gate.pass();
    server.scripts.running.routine().is_none() && timeout(COMMAND, pass.turn()).await.is_ok()
}

async fn await_replicas(server: &Shared) {
    let offset = server.store.journal.offset();
    server.store.journal.announce(&[b"REPLCONF", b"GETACK", b"*"]);
    let progress = || {
        let replicas = server.replicas.all();
        (server.replicas.acknowledged(offset) < replicas.len())
            .then(|| replicas.iter().map(|it| it.advance()).fold(0, u64::wrapping_add))
    };
    while_moving(CATCH_UP, progress).await;
}

/// Waits until `progress` gives `None`, or has given the same number for `limit`.
pub(super) async fn while_moving(limit: Duration, progress: impl Fn() -> Option<u64>) {
    let started = Instant::now();
    let (mut last, mut since) = (None, started);
    while let Some(now) = progress()
        && since.elapsed() < limit
        && started.elapsed() < PATIENCE * limit
    {
        if last.replace(now) != Some(now) {
            since = Instant::now();
        }
        sleep(POLL_PERIOD).await;
    }
}
