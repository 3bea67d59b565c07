//! One client's connection, over any stream: read, run, reply.

mod feed;
mod fetch;
mod input;
mod limits;
mod link;
mod pool;
mod reply;
mod stream;

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use rdma_kv_runtime::time::timeout;

pub(crate) use self::input::Input;
use self::link::Link;
pub(crate) use self::reply::{Reply, ReplyTooLarge};
pub(crate) use self::stream::{DIRECT_TRANSFER, FEATURE_PAGE, Stream};
use crate::command::{Hold, Session, Stop};
use crate::server::Wait;
use crate::store::Pass;

/// Serves a client until it leaves.
///
/// # Cancel safety
///
/// Dropping the future ends the connection, and any script of its own where that has got to.
pub(crate) async fn serve(stream: impl Stream, session: Session) -> io::Result<()> {
    let mut link = Link::open(stream, session).await;
    match converse(&mut link).await {
        Err(error) if !link.session.client().is_dismissed() => Err(error),
        _ => link.finish().await,
    }
}

async fn converse(link: &mut Link<impl Stream>) -> io::Result<()> {
    while link.receive().await? {
        let mut pass = None;
        loop {
            if pass.is_none() {
                link.make_room().await?;
            }
            let stop = link.run()?;
            pass = None;
            match stop {
                Stop::Starved => break,
                // Boxed, like the other rare waits, or every idle connection would have room for it.
                Stop::Exclusive(job) => Box::pin(link.run_job(job)).await?,
                Stop::Yield | Stop::Hold(Hold::Turn) => link.give_way().await?,
                Stop::Hold(Hold::Fetch) => Box::pin(link.fetch()).await?,
                Stop::Hold(Hold::Gate) => pass = Box::pin(wait_at_gate(link)).await?,
                Stop::Hold(Hold::Pause(until)) => Box::pin(wait_out_pause(link, until)).await?,
                Stop::Wait(command) => {
                    let outcome = link.during(command).await?;
                    link.session.conclude(outcome, &mut link.reply);
                }
                Stop::Block(command) => {
                    let Some(outcome) = link.while_connected(command).await? else {
                        return Ok(());
                    };
                    link.session.conclude(outcome, &mut link.reply);
                }
                Stop::Replicate(request) => return Box::pin(feed::feed(link, request)).await,
                Stop::Close => return Ok(()),
            }
        }
    }
    Ok(())
}

/// Gives a pass whose turn has come, or none once it is time to answer `BUSY`.
async fn wait_at_gate(link: &mut Link<impl Stream>) -> io::Result<Option<Pass>> {
    let gate = link.session.server().store.gate.clone();
    let (pass, waited) =
        (gate.pass(), gate.closed_at().map_or(Duration::ZERO, |since| since.elapsed()));
    let patience = link
        .session
        .rules
        .config
        .busy_threshold()
        .map_or(Duration::MAX, |it| it.saturating_sub(waited));
    let has_come = link.during(pin!(timeout(patience, pass.turn()))).await?.is_ok();
    Ok(has_come.then_some(pass))
}

async fn wait_out_pause(link: &mut Link<impl Stream>, until: Instant) -> io::Result<()> {
    let (server, rules) = (link.session.server().clone(), link.session.rules.clone());
    // A change of the rules wakes every client.
    let amended =
        poll_fn(|_| if server.is_current(&rules) { Poll::Pending } else { Poll::Ready(()) });
    *link.session.client().wait.lock() = Wait::Paused;
    let outcome =
        link.during(pin!(timeout(until.saturating_duration_since(Instant::now()), amended))).await;
    *link.session.client().wait.lock() = Wait::Idle;
    outcome.map(drop)
}
