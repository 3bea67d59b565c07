//! `SHUTDOWN`.

use std::future::pending;

use rdma_kv_cluster::Routes;
use tracing::warn;

use crate::buffer::Reply;
use crate::command::Flag::{Admin, AllowBusy, Loading, NoMulti, NoScript, Stale};
use crate::command::admission::{busy, is_busy};
use crate::command::args::Keyword;
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::shared::Farewell;

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: None,
    commands: &[Command::new(
        "shutdown",
        -1,
        &[Admin, NoScript, Loading, Stale, NoMulti, AllowBusy],
        Run::Session(shutdown),
    )
    .summary("Saves if need be, lets clients take their last replies, and stops the server.")],
};

const FAILED: Error = Error::Fixed("ERR Errors trying to SHUTDOWN. Check logs.");

fn shutdown(session: &mut Session, args: Args<'_>, _: &mut Reply) -> Result {
    let (mut farewell, mut is_careful) = (Farewell::default(), false);
    for option in args.rest(1) {
        match Keyword::new(option).get() {
            b"nosave" if farewell.save != Some(true) => farewell.save = Some(false),
            b"save" if farewell.save != Some(false) => farewell.save = Some(true),
            b"now" => farewell.now = true,
            b"force" => farewell.force = true,
            b"safe" => is_careful = true,
            b"failover" if session.server.node.is_some() => farewell.hands_over = true,
            b"failover" => {
                return Err(Error::Fixed(
                    "ERR SHUTDOWN FAILOVER is only supported in cluster mode.",
                ));
            }
            b"abort" if args.len() == 2 => {
                return Err(Error::Fixed("ERR No shutdown in progress, or it cannot be aborted."));
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if farewell.save != Some(false) && is_busy(session) {
        return Err(busy(session));
    }
    let has_slots = |it: &Routes| !it.is_replica() && !it.shard_slots().is_empty();
    if is_careful && !farewell.force && session.rules.routes.as_deref().is_some_and(has_slots) {
        warn!("SHUTDOWN SAFE is refused, since the cluster could go down with this primary");
        return Err(FAILED);
    }
    let stopped = session.server.supervisor.shut_down(farewell);
    session.defer(async {
        stopped.await.map_err(|_| FAILED)?;
        // Success has no reply.
        pending().await
    });
    Ok(())
}
