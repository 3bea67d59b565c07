//! The commands of the append-only file.

use std::task::{Context, Poll};

use rdma_kv_protocol::resp::Value;

use super::replication::await_copies;
use crate::buffer::Reply;
use crate::command::Flag::{Admin, Blocking, NoAsyncLoading, NoScript};
use crate::command::args::{integer_in, pop_count, timeout_in_millis};
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::shared::{Safety, Shared};

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: None,
    commands: &[
        Command::new("bgrewriteaof", 1, &[Admin, NoScript, NoAsyncLoading], Run::Session(rewrite))
            .summary("Starts to replace the append-only file with a snapshot."),
        Command::new("waitaof", 4, &[Blocking], Run::Session(wait))
            .categories(&["connection"])
            .summary("Waits until this server's disk, or some replicas', has all writes so far."),
    ],
};

fn rewrite(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let has_to_wait = session.flow.is_nested || session.store().is_snapshotting();
    if !session.log().rewrite() {
        return Err(Error::Fixed("ERR Background append only file rewriting already in progress"));
    }
    let state = if has_to_wait { "scheduled" } else { "started" };
    reply.simple(format!("Background append only file rewriting {state}"));
    Ok(())
}

fn wait(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    const OFF: Error =
        Error::Fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
    let (wants_local, wanted) = (integer_in(&args[1], 0..=1)? == 1, pop_count(&args[2])?);
    let (limit, config) = (timeout_in_millis(&args[3])?, &session.rules.config);
    if config.primary.is_some() {
        return Err(Error::Fixed("ERR WAITAOF cannot be used with replica instances."));
    } else if wants_local && !config.append.is_on {
        return Err(OFF);
    }
    let log = session.log();
    let (offset, end) = (session.store().journal.offset(), log.reach().end);
    let waiter = wants_local.then(|| log.wait_for(Safety::Synced, end));
    if wants_local {
        log.hurry(Safety::Synced);
    }
    let look = move |server: &Shared, cx: &Context<'_>| {
        if let Some(waiter) = &waiter {
            if !server.rulebook.rules().config.append.is_on {
                return (true, Err(OFF));
            } else if let Poll::Ready(Err(failure)) = waiter.poll(cx) {
                return (true, Err(Error::Fixed(failure)));
            }
        }
        let local = server.log.has(Safety::Synced, end);
        let copies = server.replicas.synced(offset);
        let counts = [local.into(), copies as i64].map(Value::Integer);
        (local >= wants_local && copies >= wanted, Ok(Value::Array(counts.into())))
    };
    await_copies(session, limit, look, reply)
}
