//! The one task that owns the listeners and the certificates, so that changes to them, and the end,
//! come one at a time.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{Either, join_all, select};
use rdma_kv_runtime::{JoinHandle, spawn};
use tracing::{error, info};

use super::listeners::credentials::{self, Renewal};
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
    let keeper = spawn(tasks.keeper.clone().serve());
    let mut chores = tasks.spawn(&server);

    // Whoever gave an order may have left before it is carried out.
    let (mut last_words, mut renewal) = (None, Renewal::new());
    loop {
        let next = match select(orders.next(), pin!(renewal.due(&server.rulebook))).await {
            Either::Left((order, _)) => Some(order),
            Either::Right(_) => None,
        };
        let Some(order) = next else {
            renewal.look(&server.rulebook).await;
            continue;
        };
        let Some((order, done)) = order else { break };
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
                let prepared = shutdown::prepare(&server, &persistence, farewell).await;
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
    // The start may still be waiting for the bus.
    server.node.iter().for_each(|node| node.set_obstacle(Some("the server has shut down".into())));
    // A client may have named a primary in its last moments.
    server.role.stop_follower().await;
    server.log.stop();
    let _ = keeper.await;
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
    persistence.await_log().await
}

async fn rebind(
    server: &Shared,
    listeners: &mut Listeners,
    assignments: &[Assignment],
) -> io::Result<()> {
    let invalid = |(_, reason)| io::Error::new(io::ErrorKind::InvalidInput, reason);
    let config = server.rulebook.rules().config.with(assignments).map_err(invalid)?;
    // Even to the value that it had, since that is how to have renewed files read.
    let reloads = assignments.iter().any(|it| it.setting.name.starts_with("tls-"));
    let loaded =
        if reloads { credentials::load(&config).await? } else { config.tls.credentials.clone() };
    listeners.move_to(&config).await?;
    let adopted = server.rulebook.amend(|rules| {
        // Not `config` itself: other settings may have changed meanwhile.
        rules.config = rules.config.with(assignments)?;
        rules.config.tls.credentials.clone_from(&loaded);
        Ok(())
    });
    adopted.map_err(invalid)?;
    loaded.iter().filter(|_| reloads).for_each(|it| credentials::announce(it));
    Ok(())
}
