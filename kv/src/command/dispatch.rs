//! Running one request: admit it, lock what its row asks for, call its handler, and keep the books.

use rdma_kv_protocol::resp::Request;
use rdma_kv_store::{Db, KeyHash, StripeSet};

use super::admission::{admit, require_room};
use super::observe::{Cost, account};
use super::routing::{self, Transit};
use super::{
    Args, Call, DataHandler, Error, Flag, Hold, Job, Result, Row, Run, Session, Stop, access,
    blocking, monitor, renaming, table,
};
use crate::buffer::{Mark, Reply};

/// Runs a request and writes its reply, unless it has to be tried again.
#[inline(always)]
pub(super) fn execute(
    (command, request, hashes): (Option<&'static Row>, Request<'_>, &[KeyHash]),
    session: &mut Session,
    reply: &mut Reply,
) -> std::result::Result<(), Hold> {
    let start = reply.mark();
    session.activity.last_command = command;
    match command {
        Some(command) => attempt(Args { command, request, hashes }, session, reply)?,
        None => attempt_unknown(request, session, reply)?,
    }
    session.preparation.clear();
    withhold_unwanted(start, session, reply);
    Ok(())
}

/// Takes back the reply that began at `start`, if `CLIENT REPLY` says so.
#[inline(always)]
pub(super) fn withhold_unwanted(start: Mark, session: &mut Session, reply: &mut Reply) {
    // A reply that is still to come is seen to then.
    if session.flow.stop.as_ref().is_none_or(|stop| matches!(stop, Stop::Close))
        && !session.end_command()
    {
        reply.rewind(start);
    }
}

#[inline(always)]
fn attempt(
    args: Args<'_>,
    session: &mut Session,
    reply: &mut Reply,
) -> std::result::Result<(), Hold> {
    let command = args.command;
    let admitted = match command.run {
        _ if !command.accepts(args.len()) => Err(Error::ARITY),
        Run::Keys(..)
            if session.is_plain
                && session.store().gate.check().is_ok()
                && access::allows(args, session)
                && routing::is_at_home(args, session) =>
        {
            if command.has(Flag::DenyOom) {
                require_room(session, None).map(|()| None)
            } else {
                Ok(None)
            }
        }
        _ => admit(args, session, reply.version(), None).map(|permit| permit.transit),
    };
    let transit = match admitted {
        Ok(transit) => transit,
        Err(Error::Hold(hold)) => return Err(hold),
        Err(error) => {
            refuse(Some(command), &error, session, reply);
            return Ok(());
        }
    };
    if let Some(transaction) =
        session.multi.transaction.as_mut().filter(|_| !command.has(Flag::Unqueued))
    {
        transaction.queue(args, session.rules.config.store.databases);
        reply.simple("QUEUED");
        return Ok(());
    }

    let (start, backlog) = (reply.mark(), reply.backlog());
    let outcome = match command.run {
        _ if command.has(Flag::Alone) => Err(Error::NeedsGate),
        // Its keys are not locked for it, so the gate has to keep them where they are.
        Run::Session(_) if transit.is_some() => Err(Error::NeedsGate),
        Run::Keys(..) if command.has(Flag::Fetches) && !session.preparation.is_done => {
            super::families::direct::ask_to_fetch(args, session, reply)
        }
        Run::Keys(_, handler) | Run::Anywhere(_, handler) | Run::Keyspace(handler) => {
            let keys = if matches!(command.run, Run::Keys(..)) { args.hashes } else { &[] };
            let mut stop = None;
            let outcome =
                on_data::<false>(handler, (keys, transit), args, session, &mut stop, reply);
            session.flow.stop = stop;
            outcome
        }
        Run::Session(handler) => {
            let outcome = handler(session, args, reply);
            session.refresh();
            outcome
        }
        Run::Exclusive(..) => Err(Error::NeedsGate),
        Run::Container => Err(Error::ARITY),
    };
    if let Err(error) = &outcome {
        reply.rewind(start);
        match error {
            Error::Hold(hold) => {
                session.preparation.shared_key =
                    matches!(hold, Hold::Unshare).then(|| args.key().bytes.into());
                return Err(*hold);
            }
            Error::NeedsGate => {
                session.flow.stop = Some(Stop::Exclusive(Job::new(args)));
                return Ok(());
            }
            Error::Diverted(_) => {
                refuse(Some(command), error, session, reply);
                return Ok(());
            }
            error => session.write_error(error, command.name, reply),
        }
    }
    let elapsed = session.activity.lap();
    if session.rules.is_monitored && matches!(command.run, Run::Session(_)) {
        monitor::show(args, session);
    }
    if matches!(session.flow.stop, Some(Stop::Block(_))) {
        session.activity.blocked = Some(Box::new((args.into(), elapsed)));
    } else {
        let replied = reply.backlog() - backlog;
        account(args, session, Cost { elapsed, replied, has_failed: outcome.is_err() });
    }
    Ok(())
}

/// With no `keys`, it locks everything. It sets `stop` if the command blocks. In a
/// [`STREAK`](super::streak) nobody monitors the command, and its client neither caches nor imports.
#[inline(always)]
pub(super) fn on_data<const STREAK: bool>(
    handler: DataHandler,
    (keys, transit): (&[KeyHash], Option<Transit>),
    args: Args<'_>,
    session: &Session,
    stop: &mut Option<Stop>,
    reply: &mut Reply,
) -> Result {
    let mut db = session.store().open(&session.rules.config.store, session.choices.db);
    (db.touches, db.incoming) = (session.choices.touches, &session.preparation.incoming);
    db.is_importer = !STREAK && session.choices.imports;
    if !STREAK {
        db.lessee = session.login.id();
    }
    match keys {
        [] => db.lock(&StripeSet::ALL)?,
        &[hash] => db.lock_one(hash)?,
        _ => db.lock(&keys.iter().copied().collect())?,
    }
    if args.command.has(Flag::Write) {
        db.lock_for_waiters(args.keys())?;
        if args.command.has(Flag::Patches)
            && !session.preparation.is_done
            && db.needs_unsharing(args.key())
        {
            return Err(Error::Hold(Hold::Unshare));
        }
    }
    if let Some(transit) = transit {
        transit.check(&mut db, [args]).map_err(|it| it.word(&session.rules, session.client()))?;
    }
    let start = reply.mark();
    let work = |db: &mut Db<'_>| handler(db, args, reply);
    let mut outcome =
        if STREAK { db.run(args.iter(), work) } else { session.run(&mut db, args, work) };
    // While its keys are locked, so that the commands on one key are shown in their order.
    if !STREAK
        && session.rules.is_monitored
        && !matches!(outcome, Err(Error::Hold(_) | Error::NeedsGate))
    {
        monitor::show(args, session);
    }
    if let Err(Error::Block(block)) = outcome {
        reply.rewind(start);
        *stop = Some(blocking::block(&mut db, args, (handler, block), session, reply.version()));
        outcome = Ok(());
    }
    if db.has_waiters_to_serve() {
        db.serve_waiters();
    }
    if args.command.has(Flag::Write) {
        session.activity.incur(&db);
        session.activity.has_written.set(true);
    }
    outcome
}

/// For a request that names no command of the table, or one that has been renamed.
#[cold]
#[inline(never)]
fn attempt_unknown(
    request: Request<'_>,
    session: &mut Session,
    reply: &mut Reply,
) -> std::result::Result<(), Hold> {
    // A web page can make a browser send HTTP here, with commands in the body.
    if [&b"post"[..], b"host:"].iter().any(|http| request[0].eq_ignore_ascii_case(http)) {
        session.close();
        return Ok(());
    }
    let call = match renaming::find(&session.server.rulebook.renames, &request[0]) {
        None if table::find(&request[0]).is_none() => Err(table::unknown(request)),
        named => Call::resolved(request.iter(), named),
    };
    match call {
        Ok(call) => {
            session.activity.last_command = Some(call.command);
            return attempt(call.args(), session, reply);
        }
        Err(error) => refuse(None, &error, session, reply),
    }
    Ok(())
}

/// Answers a request that never started, which spoils a transaction.
#[cold]
pub(super) fn refuse(
    command: Option<&Row>,
    error: &Error,
    session: &mut Session,
    reply: &mut Reply,
) {
    let name = command.map_or("", |command| command.name);
    command.inspect(|command| session.registration.counters().commands[command.id].rejected.add(1));
    if name != "exec" {
        session.multi.transaction.iter_mut().for_each(|transaction| transaction.failed = true);
        return session.write_error(error, name, reply);
    }
    session.multi.discard();
    if let Error::Diverted(_) = error {
        return session.write_error(error, name, reply);
    }
    let message = error.message(name);
    let reason = message.strip_prefix(b"ERR ").unwrap_or(&message);
    let abort = [b"EXECABORT Transaction discarded because of: ", reason].concat();
    session.write_error(&Error::Composed(abort.into()), name, reply);
}
