//! `FAILOVER`. It only starts or ends one, and a task of the server's does the rest.

use std::time::{Duration, Instant};

use crate::buffer::Reply;
use crate::command::Flag::{Admin, Alone, NoScript, Stale};
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::config::{Primary, Transport};
use crate::shared::{Failover, Phase, Shared, Stage};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "server", category: None, commands: &[
    Command::new("failover", -1, &[Admin, NoScript, Stale, Alone], Run::Session(failover))
        .summary("Swaps roles with a replica, once that has every write."),
]};

fn failover(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let server = &session.server;
    if args.len() == 2 && Keyword::new(&args[1]).get() == b"abort" {
        if server.rulebook.rules().failover.is_none() {
            return Err(Error::Fixed("ERR No failover in progress."));
        }
        server.abort_failover("a client has aborted it");
    } else {
        let failover = parse(args)?;
        obstacle(server, &failover).map_or(Ok(()), |reason| Err(Error::Fixed(reason)))?;
        server.rulebook.amend(|rules| rules.failover = Some(failover));
        server.role.failover.notify();
    }
    reply.ok();
    Ok(())
}

fn parse(args: Args<'_>) -> Result<Failover> {
    let mut it =
        Failover { stage: Stage::CatchingUp, heir: None, deadline: None, is_forced: false };
    let mut words = args.rest(1);
    while let Some(word) = words.next() {
        let mut next = || words.next().ok_or(Error::SYNTAX);
        match Keyword::new(word).get() {
            b"timeout" if it.deadline.is_none() => {
                let millis = u64::try_from(integer(next()?)?).ok().filter(|&millis| millis > 0);
                let millis =
                    millis.ok_or(Error::Fixed("ERR FAILOVER timeout must be greater than 0"))?;
                let deadline = Instant::now().checked_add(Duration::from_millis(millis));
                it.deadline = Some(deadline.ok_or(Error::NOT_INTEGER)?);
            }
            b"to" if it.heir.is_none() => {
                let (host, port) = (String::from_utf8_lossy(next()?).into(), integer(next()?)?);
                it.heir =
                    Some(Primary { host, port: port.try_into().map_err(|_| Error::NOT_INTEGER)? });
            }
            b"force" if !it.is_forced => it.is_forced = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(it)
}

fn obstacle(server: &Shared, failover: &Failover) -> Option<&'static str> {
    let (rules, replicas) = (server.rulebook.rules(), server.replicas.all());
    Some(if rules.failover.is_some() {
        "ERR FAILOVER already in progress."
    } else if rules.is_reloading {
        "ERR FAILOVER not allowed during DEBUG RELOAD."
    } else if rules.config.primary.is_some() {
        "ERR FAILOVER is not valid when server is a replica."
    } else if replicas.is_empty() {
        "ERR FAILOVER requires connected replicas."
    } else if failover.is_forced && (failover.deadline.is_none() || failover.heir.is_none()) {
        "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
    } else if matches!(rules.config.repl_transport, Transport::Unix | Transport::Shm) {
        "ERR FAILOVER needs repl-transport tcp or rdma, since replicas do not announce a socket."
    } else {
        let heir = failover.heir.as_ref()?;
        match replicas.iter().find(|replica| replica.address() == *heir) {
            None => "ERR FAILOVER target HOST and PORT is not a replica.",
            Some(it) if it.progress.lock().phase == Phase::Online => return None,
            Some(_) => "ERR FAILOVER target replica is not online.",
        }
    })
}
