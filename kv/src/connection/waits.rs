//! What a command may have to wait for before it starts. The connection stays alive meanwhile.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_runtime::spawn_blocking;
use rdma_kv_runtime::time::timeout;
use rdma_kv_store::{Key, Pass};

use super::{ServerConnection, ready_if};
use crate::command::{Hold, Job, is_busy};
use crate::shared::Wait;

/// After a wait at the gate, it gives a pass whose turn has come.
pub(super) async fn wait_out(
    connection: &mut ServerConnection<impl ByteStream>,
    hold: Hold,
) -> io::Result<Option<Pass>> {
    match hold {
        Hold::Turn => connection.give_way().await?,
        Hold::Fetch => connection.fetch().await?,
        Hold::Unshare => unshare(connection).await?,
        Hold::Pause => sit_out_pause(connection).await?,
        Hold::Gate => {
            let pass = connection.session.store().gate.pass();
            let has_come = unless_busy(connection, pass.turn()).await?.is_some();
            return Ok(has_come.then_some(pass));
        }
    }
    Ok(None)
}

/// Closes the gate for a job, as often as it takes for the job to be admitted or refused.
pub(super) async fn run_job(
    connection: &mut ServerConnection<impl ByteStream>,
    job: Job,
) -> io::Result<()> {
    let gate = connection.session.store().gate.clone();
    loop {
        let Some(exclusive) = unless_busy(connection, gate.close()).await? else {
            job.give_up(&mut connection.session, &mut connection.reply);
            return Ok(());
        };
        match connection.run_job(&job, exclusive).await? {
            Some(hold) => drop(wait_out(connection, hold).await?),
            None => return Ok(()),
        }
    }
}

/// Waits for something of the gate's, unless it becomes time to answer `BUSY`.
async fn unless_busy<T>(
    connection: &mut ServerConnection<impl ByteStream>,
    turn: impl Future<Output = T>,
) -> io::Result<Option<T>> {
    let mut turn = pin!(turn);
    // Waiting would send the replies so far, and so a pipeline of scripts in as many writes.
    if let Some(outcome) = turn.as_mut().now_or_never() {
        return Ok(Some(outcome));
    }
    while !is_busy(&connection.session) {
        let closed_at = connection.session.store().gate.closed_at();
        let waited = closed_at.map_or(Duration::ZERO, |since| since.elapsed());
        let threshold = connection.session.rules.config.busy_threshold();
        let patience = threshold.map_or(Duration::MAX, |it| it.saturating_sub(waited));
        if let Ok(outcome) = connection.during(pin!(timeout(patience, &mut turn))).await? {
            return Ok(Some(outcome));
        }
    }
    Ok(None)
}

async fn sit_out_pause(connection: &mut ServerConnection<impl ByteStream>) -> io::Result<()> {
    let (store, rules) = (connection.session.store().clone(), connection.session.rules.clone());
    *connection.session.client().wait.lock() = Wait::Paused;
    // A change of the rules wakes every client.
    let outcome = connection.during(poll_fn(|_| ready_if(!rules.are_current(&store)))).await;
    *connection.session.client().wait.lock() = Wait::Idle;
    outcome
}

async fn unshare(connection: &mut ServerConnection<impl ByteStream>) -> io::Result<()> {
    let (store, index) = (connection.session.store().clone(), connection.session.db());
    let key = connection.session.preparation.take_shared_key();
    // If that fails, or the string is shared again by then, the command makes the copy itself.
    let _ = connection.during(spawn_blocking(move || store.unshare(index, Key::new(&key)))).await?;
    connection.session.preparation.unshared();
    Ok(())
}
