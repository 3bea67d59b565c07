//! One client's connection, over any stream: read, run, reply.

#[path = "../replication/feed.rs"]
mod feed;
mod fetch;
#[path = "../buffer/input.rs"]
mod input;
mod limits;
#[path = "exchange.rs"]
mod link;
#[path = "../buffer/reply.rs"]
mod reply;
mod waits;

use std::io;

use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_runtime::time::sleep;

pub(crate) use self::input::Input;
use self::link::Link;
pub(crate) use self::reply::{Mark, Reply, ReplyTooLarge};
use crate::command::{Hold, Session, Stop};

/// Serves a client until it leaves.
///
/// # Cancel safety
///
/// Dropping the future ends the connection, and any script of its own where that has got to.
pub(crate) async fn serve(stream: impl ByteStream, session: Session) -> io::Result<()> {
    let mut link = Link::open(stream, session).await;
    match converse(&mut link).await {
        Err(error) if !link.session.client().is_dismissed() => Err(error),
        _ => link.finish().await,
    }
}

async fn converse(link: &mut Link<impl ByteStream>) -> io::Result<()> {
    while link.receive().await? {
        let mut pass = None;
        loop {
            if pass.is_none() {
                link.make_room().await?;
            }
            let stop = link.run()?;
            pass = None;
            let is_starved = matches!(stop, Stop::Starved);
            match stop {
                Stop::Starved => {}
                // Boxed, like the other rare waits, or every idle connection would have room for it.
                Stop::Exclusive(job) => Box::pin(waits::run_job(link, job)).await?,
                Stop::Yield | Stop::Hold(Hold::Turn) => link.give_way().await?,
                Stop::Hold(hold) => pass = Box::pin(waits::wait_out(link, hold)).await?,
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
            // More requests may arrive during a wait.
            if pass.is_none()
                && let Some(wait) = link.session.brake()
            {
                link.during(Box::pin(sleep(wait))).await?;
            } else if is_starved {
                break;
            }
        }
    }
    Ok(())
}
