//! The one task that owns the listeners, so that changes to them, and the end, come one at a time.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use rdma_kv_runtime::{JoinHandle, spawn};
use tracing::{error, info};

use super::{Listeners, Tasks, shutdown};
use crate::config::settings::Assignment;
use crate::persistence::Persistence;
use crate::shared::{Order, Orders, Shared};

/// How long clients may fail to take any more of their last replies.
const DRAIN: Duration = Duration::from_secs(5);

/// Looks after a server until it is told to shut down, and then takes it down.
pub(super) async fn supervise(
    server: Arc<Shared>,
    tasks: Tasks,
    mut listeners: Listeners,
    mut orders: Orders,
) {
    let persistence = tasks.persistence.clone();
    let mut chores = tasks.spawn(&server);

    // Whoever gave an order may have left before it is carried out.
    let mut last_words = None;
    while let Some((order, done)) = orders.next().await {
        match order {
            Order::Rebind(assignments) => {
                drop(done.send(rebind(&server, &mut listeners, &assignments).await))
            }
            // It may have to wait for a script, and a shutdown must not wait for it.
            Order::Reload { saves } => {
                let (server, persistence) = (server.clone(), persistence.clone());
                chores.retain(|task| !task.is_finished());
                chores.push(spawn(async move {
                    let outcome = reload(&server, &persistence, saves).await;
                    server.rulebook.amend(|rules| rules.is_reloading = false);
                    let _ = done.send(outcome);
                }));
            }
            Order::ShutDown(farewell) => {
                let prepared = shutdown::prepare(&server, farewell).await;
                if prepared
                    .as_ref()
                    .inspect_err(|error| error!("while shutting down: {error}"))
                    .is_ok()
                    || farewell.force
                {
                    last_words = Some((done, prepared));
                    break;
                }
                let _ = done.send(prepared);
            }
        }
    }

    info!("shutting down");
    server.saves.cancel_all();
    server.role.stop_follower().await;
    listeners.close(|_| true).await;
    // One that has been killed gets no more replies.
    server.clients.all().iter().filter(|it| !it.is_killed()).for_each(|client| client.dismiss());
    let clients = server.clients.take_tasks();
    // A script that is still running will never be waited for.
    if server.store.gate.check().is_ok() {
        let sent = || server.traffic.total(|core| &core.bytes_out);
        shutdown::while_moving(DRAIN, || clients.iter().any(|it| !it.is_finished()).then(sent))
            .await;
    }
    chores.extend(clients.into_iter().filter(|task| !task.is_finished()));
    chores.iter().for_each(JoinHandle::abort);
    join_all(chores).await;
    // A client may have named a primary in its last moments.
    server.role.stop_follower().await;
    last_words.map(|(done, outcome)| done.send(outcome));
}

/// The rules hold back writes meanwhile.
async fn reload(server: &Shared, persistence: &Arc<Persistence>, saves: bool) -> io::Result<()> {
    if saves {
        server.saves.save().await?;
    }
    persistence.load().await?;
    if !saves {
        // What the file holds is not where the stream of writes has led.
        server.store.journal.disown();
        server.replicas.drop_all();
    }
    Ok(())
}

async fn rebind(
    server: &Shared,
    listeners: &mut Listeners,
    assignments: &[Assignment],
) -> io::Result<()> {
    let invalid = |(_, reason)| io::Error::new(io::ErrorKind::InvalidInput, reason);
    let config = server.rulebook.rules().config.with(assignments).map_err(invalid)?;
    listeners.move_to(&config).await?;
    // Not `config` itself: other settings may have changed meanwhile.
    server.rulebook.configure(assignments).map_err(invalid)
}
