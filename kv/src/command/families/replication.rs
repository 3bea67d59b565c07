//! Replication's commands.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use rdma_kv_protocol::resp::{Value, parse_integer};
use rdma_kv_runtime::time::timeout;

use super::cluster;
use crate::buffer::Reply;
use crate::command::Flag::{
    self, Admin, AllowBusy, Alone, Blocking, Dangerous, Fast, Loading, NoAsyncLoading, NoMulti,
    NoScript, Stale,
};
use crate::command::args::{Keyword, integer, integer_in, timeout_in_millis};
use crate::command::{
    Args, Command, Error, Family, Hold, Outcome, Result, Run, Session, Stop, SyncRequest, routing,
};
use crate::config::{Primary, Transport};
use crate::shared::{LinkState, Phase, Shared, Wait};

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: None,
    commands: &[
        Command::new("replicaof", 3, ROLE_CHANGE, Run::Session(replicaof))
            .summary("Makes this server a replica of another, or with NO ONE a primary."),
        Command::new("slaveof", 3, ROLE_CHANGE, Run::Session(replicaof))
            .summary("Another name for REPLICAOF."),
        Command::new("role", 1, &[NoScript, Loading, Stale, Fast, Dangerous], Run::Session(role))
            .categories(&["admin"])
            .summary("Tells this server's part in replication."),
        Command::new("wait", 3, &[Blocking], Run::Session(wait))
            .categories(&["connection"])
            .summary("Waits until some replicas have all writes so far."),
        Command::new(
            "replconf",
            -1,
            &[Admin, NoScript, Loading, Stale, AllowBusy],
            Run::Session(replconf),
        )
        .summary("For replicas: describes one, or acknowledges."),
        Command::new("psync", -3, SYNC, Run::Session(sync))
            .summary("For replicas: starts or resumes the stream."),
        Command::new("sync", 1, SYNC, Run::Session(sync))
            .summary("For tools: asks for a snapshot, and the stream."),
    ],
};

const ROLE_CHANGE: &[Flag] = &[Admin, NoScript, Stale, NoAsyncLoading, Alone];
const SYNC: &[Flag] = &[Admin, NoScript, NoAsyncLoading, NoMulti];

fn replicaof(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let rules = session.server.rulebook.rules();
    if rules.failover.is_some() {
        return Err(Error::Fixed("ERR REPLICAOF not allowed while failing over."));
    } else if rules.is_reloading {
        return Err(Error::Fixed("ERR REPLICAOF not allowed during DEBUG RELOAD."));
    }
    let [host, port] = [1, 2].map(|n| String::from_utf8_lossy(args.at(n)));
    let primary =
        Primary::parse(&host, &port).map_err(|reason| Error::text(format!("ERR {reason}")))?;
    if primary != rules.config.primary {
        session.server.set_primary(primary);
    } else if primary.is_some() {
        reply.simple("OK Already connected to specified master");
        return Ok(());
    }
    reply.ok();
    Ok(())
}

fn role(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let server = &session.server;
    let offset = server.store.journal.offset().cast_signed();
    if let Some(Primary { host, port }) = &server.rulebook.rules().config.primary {
        let (state, offset) = match server.role.link.lock().state {
            LinkState::Connecting => ("connect", -1),
            LinkState::Syncing => ("sync", -1),
            LinkState::Connected => ("connected", offset),
        };
        reply.array(5);
        reply.field("slave").field(host).integer((*port).into());
        reply.field(state).integer(offset);
        return Ok(());
    }
    let mut replicas = server.replicas.all();
    replicas.retain(|replica| replica.progress.lock().phase == Phase::Online);
    reply.array(3);
    reply.field("master").integer(offset);
    reply.array(replicas.len());
    for replica in replicas {
        reply.array(3);
        let (port, offset) = (replica.handshake.port, replica.progress.lock().offset);
        reply.field(&replica.host()).field(&port.to_string()).text(&offset.to_string());
    }
    Ok(())
}

fn wait(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if session.rules.config.primary.is_some() {
        return Err(Error::Fixed("ERR WAIT cannot be used with replica instances."));
    }
    let (wanted, limit) = (integer(&args[1])?, timeout_in_millis(&args[2])?);
    let offset = session.store().journal.offset();
    let look = move |server: &Shared, _: &Context<'_>| {
        let count = server.replicas.acknowledged(offset) as i64;
        (count >= wanted, Ok(Value::Integer(count)))
    };
    await_copies(session, limit, look, reply)
}

/// Blocks a client until `look` is content, and then gives the reply that comes with that. It looks
/// again whenever a replica acknowledges.
pub(super) fn await_copies(
    session: &mut Session,
    limit: Option<Duration>,
    look: impl Fn(&Shared, &Context<'_>) -> (bool, Result<Value>) + 'static,
    reply: &mut Reply,
) -> Result {
    let (server, client) = (session.server.clone(), session.client().clone());
    let (is_content, value) = look(&server, &Context::from_waker(Waker::noop()));
    if is_content || session.flow.is_nested {
        reply.value(&value?);
        return Ok(());
    }
    *client.wait.lock() = Wait::Blocked;
    // A change of role may have unblocked the clients just before this one was among them.
    if !session.rules.are_current(&server.store) {
        *client.wait.lock() = Wait::Idle;
        return Err(Error::Hold(Hold::Turn));
    }
    let listed = server.replicas.list_waiting(client.clone());
    server.store.journal.announce(&[b"REPLCONF", b"GETACK", b"*"]);
    let outcome = async move {
        let over = poll_fn(|cx| match look(&server, cx) {
            (false, _) if client.is_blocked() => Poll::Pending,
            _ => Poll::Ready(()),
        });
        let _ = timeout(limit.unwrap_or(Duration::MAX), over).await;
        drop(listed);
        let ending = std::mem::take(&mut *client.wait.lock());
        if let Wait::Failed(message) = ending {
            Err(Error::Composed(message))
        } else {
            look(&server, &Context::from_waker(Waker::noop())).1
        }
    };
    session.flow.stop = Some(Stop::Block(outcome.map(Outcome::Value).boxed_local()));
    Ok(())
}

fn replconf(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let is_on_fabric =
        matches!(session.client().peer.transport(), Transport::Rdma | Transport::Shm);
    for (option, value) in args.rest(1).step_by(2).zip(args.rest(2).step_by(2)) {
        let number = || integer_in(value, 0..=i64::MAX).map(i64::cast_unsigned);
        let handshake = session.replication.handshake.get_or_insert_default();
        match (Keyword::new(option).get(), &session.replication.replica) {
            (b"ack", Some(replica)) => {
                replica.acknowledge(number()?);
                session.server.rulebook.count_replicas();
                session.server.replicas.wake_waiting();
            }
            (b"fack", Some(replica)) => {
                replica.progress.lock().synced = Some(number()?);
                session.server.replicas.wake_waiting();
            }
            (b"areas", Some(replica)) => replica.progress.lock().areas = number()?,
            (b"ack" | b"getack" | b"areas", None) => return Ok(()),
            (b"listening-port", _) => handshake.port = integer_in(value, 0..=65535)? as u16,
            (b"ip-address", _) => {
                handshake.host = Some(
                    Primary::host(&String::from_utf8_lossy(value)).map_err(|_| Error::SYNTAX)?,
                )
            }
            (b"rdb-only", _) => handshake.rdb_only = number()? != 0,
            (b"rdb-filter-only", _) => {
                let mut wanted = value.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty());
                let is_empty = wanted.clone().next().is_none();
                if let Some(part) = wanted.find(|part| Keyword::new(part).get() != b"functions") {
                    return Err(Error::quoting(
                        "ERR Unsupported rdb-filter-only option: ",
                        part,
                        "",
                    ));
                }
                (handshake.omits.keys, handshake.omits.libraries) = (true, is_empty);
            }
            (b"capa", _) => {
                handshake.takes_eof |= Keyword::new(value).get() == b"eof";
                handshake.reads_table |= Keyword::new(value).get() == b"table" && is_on_fabric;
            }
            // It has no bearing on a snapshot, which has the oldest format that holds the data.
            (b"version", _) => {
                let major = value.split(|&byte| byte == b'.').next().and_then(parse_integer);
                handshake.sets_slots = major >= Some(8);
            }
            (b"fack", _) => {}
            (b"rdma-port", _) => {
                reply.integer(session.rules.config.rdma_port.unwrap_or(0).into());
                return Ok(());
            }
            // The name is too long for a `Keyword`.
            _ if option.eq_ignore_ascii_case(b"set-cluster-node-id") => {
                session.server.node.as_ref().ok_or(routing::DISABLED)?;
                handshake.node = Some(cluster::node_id(value)?);
            }
            _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
        }
    }
    reply.ok();
    Ok(())
}

fn sync(session: &mut Session, args: Args<'_>, _: &mut Reply) -> Result {
    if session.is_subscriber()
        || !session.replication.handshake.as_ref().is_some_and(|it| it.takes_eof || it.reads_table)
    {
        return Err(Error::Fixed(
            "ERR a replica must first send REPLCONF capa eof, and cannot be a subscriber",
        ));
    }
    let rules = session.server.rulebook.rules();
    if rules.failover.is_some() {
        return Err(Error::Fixed("NOMASTERLINK Can't SYNC while failing over"));
    } else if args.get(3).is_some_and(|word| Keyword::new(word).get() == b"failover") {
        take_over(session, &args[1])?;
    } else if rules.config.primary.is_some() && !rules.link_is_up {
        return Err(Error::Fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    let offset = args
        .get(2)
        .map(integer)
        .transpose()?
        .and_then(|next| u64::try_from(next).ok()?.checked_sub(1));
    let from = offset.map(|offset| (args[1].into(), offset));
    session.flow.stop = Some(Stop::Replicate(SyncRequest { from, is_psync: args.len() > 1 }));
    Ok(())
}

/// Becomes the primary, at the request of the one that we have followed in this `history`.
fn take_over(session: &Session, history: &[u8]) -> Result {
    if session.server.node.is_some() {
        return Err(Error::Fixed("ERR PSYNC FAILOVER is not allowed in cluster mode."));
    } else if !session.flow.holds_gate {
        return Err(Error::NeedsGate);
    } else if session.rules.config.primary.is_none() {
        return Err(Error::Fixed("ERR PSYNC FAILOVER can't be sent to a master."));
    } else if session.store().journal.extent().end.history.as_bytes() != history {
        return Err(Error::Fixed("ERR PSYNC FAILOVER replid must match my replid."));
    }
    session.server.set_primary(None);
    Ok(())
}
