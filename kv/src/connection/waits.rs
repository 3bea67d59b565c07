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

use super::Link;
use super::link::ready_if;
use crate::command::{Hold, Job, is_busy};
use crate::server::Wait;

/// After a wait at the gate, it gives a pass whose turn has come.
pub(super) async fn wait_out(
    link: &mut Link<impl ByteStream>,
    hold: Hold,
) -> io::Result<Option<Pass>> {
    match hold {
        Hold::Turn => link.give_way().await?,
        Hold::Fetch => link.fetch().await?,
        Hold::Unshare => unshare(link).await?,
        Hold::Pause => sit_out_pause(link).await?,
        Hold::Gate => {
            let pass = link.session.server().store.gate.pass();
            let has_come = unless_busy(link, pass.turn()).await?.is_some();
            return Ok(has_come.then_some(pass));
        }
    }
    Ok(None)
}

/// Closes the gate for a job, as often as it takes for the job to be admitted or refused.
pub(super) async fn run_job(link: &mut Link<impl ByteStream>, job: Job) -> io::Result<()> {
    let gate = link.session.server().store.gate.clone();
    loop {
        let Some(exclusive) = unless_busy(link, gate.close()).await? else {
            job.give_up(&mut link.session, &mut link.reply);
            return Ok(());
        };
        match link.run_job(&job, exclusive).await? {
            Some(hold) => drop(wait_out(link, hold).await?),
            None => return Ok(()),
        }
    }
}

/// Waits for something of the gate's, unless it becomes time to answer `BUSY`.
async fn unless_busy<T>(
    link: &mut Link<impl ByteStream>,
    turn: impl Future<Output = T>,
) -> io::Result<Option<T>> {
    let mut turn = pin!(turn);
    // Waiting would send the replies so far, and so a pipeline of scripts in as many writes.
    if let Some(outcome) = turn.as_mut().now_or_never() {
        return Ok(Some(outcome));
    }
    while !is_busy(&link.session) {
        let closed_at = link.session.server().store.gate.closed_at();
        let waited = closed_at.map_or(Duration::ZERO, |since| since.elapsed());
        let threshold = link.session.rules.config.busy_threshold();
        let patience = threshold.map_or(Duration::MAX, |it| it.saturating_sub(waited));
        if let Ok(outcome) = link.during(pin!(timeout(patience, &mut turn))).await? {
            return Ok(Some(outcome));
        }
    }
    Ok(None)
}

async fn sit_out_pause(link: &mut Link<impl ByteStream>) -> io::Result<()> {
    let (server, rules) = (link.session.server().clone(), link.session.rules.clone());
    *link.session.client().wait.lock() = Wait::Paused;
    // A change of the rules wakes every client.
    let outcome = link.during(poll_fn(|_| ready_if(!server.is_current(&rules)))).await;
    *link.session.client().wait.lock() = Wait::Idle;
    outcome
}

async fn unshare(link: &mut Link<impl ByteStream>) -> io::Result<()> {
    let (server, index) = (link.session.server().clone(), link.session.db);
    let key = link.session.shared_key.take().unwrap_or_default();
    // If that fails, or the string is shared again by then, the command makes the copy itself.
    let _ =
        link.during(spawn_blocking(move || server.store.unshare(index, Key::new(&key)))).await?;
    link.session.is_prepared = true;
    Ok(())
}
