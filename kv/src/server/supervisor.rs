//! The one task that owns the listeners, so that changes to them happen one at a time.

use std::io;
use std::sync::Arc;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use rdma_kv_runtime::{current_core, spawn, spawn_on_all};

use super::housekeeping::keep_house;
use super::{Listeners, Shared};
use crate::config::settings::Assignment;

/// A request to change settings, some of which say where to listen.
pub(super) struct Rebind {
    pub(super) assignments: Vec<Assignment>,
    pub(super) done: oneshot::Sender<io::Result<()>>,
}

/// Looks after a server until `requests` is closed, and then takes it down.
pub(super) async fn supervise(
    server: Arc<Shared>,
    mut listeners: Listeners,
    mut requests: mpsc::UnboundedReceiver<Rebind>,
) {
    let swept = server.clone();
    let mut tasks = spawn_on_all(|| async move {
        swept.store.sweep(current_core(), || swept.rules().config.store).await
    });
    tasks.push(spawn(keep_house(server.clone())));

    while let Some(Rebind { assignments, done }) = requests.next().await {
        // The client may have left.
        let _ = done.send(rebind(&server, &mut listeners, &assignments).await);
    }

    listeners.close(|_| true).await;
    tasks.extend(server.clients.take_tasks());
    tasks.iter().for_each(|task| task.abort());
    for task in tasks {
        let _ = task.await;
    }
}

async fn rebind(
    server: &Shared,
    listeners: &mut Listeners,
    assignments: &[Assignment],
) -> io::Result<()> {
    let invalid = |(_, reason)| io::Error::new(io::ErrorKind::InvalidInput, reason);
    let config = server.rules().config.with(assignments).map_err(invalid)?;
    listeners.move_to(&config).await?;
    // Not `config` itself: other settings may have changed meanwhile.
    server.configure(assignments).map_err(invalid)
}
