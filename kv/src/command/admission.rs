//! Whether a command may run now, in the order in which Valkey asks.
//!
//! Nothing else decides that. The decision rests on the session's copy of the rules, and holds for
//! as long as that copy is current. Locking a stripe fails once it is not, and the command then comes
//! here again. One that [closes the gate](super::Job) comes here again when it has.
//! Only then is it known which script or function it runs, and so what that declares.

use rdma_kv_lua::{Digest, Flags};
use rdma_kv_protocol::resp::Version;
use rdma_kv_store::{Exclusive, Room};

use super::access::{self, Context, Scope};
use super::routing::{self, Transit};
use super::{Args, Call, Error, Flag, Hold, Result, Run, Session};
use crate::config::Allowed;
use crate::shared::{Routine, Rules, instance_of};

pub(super) const STALE: Error = Error::Fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);

/// What has been decided, mostly for the commands that a script may go on to call.
#[derive(Clone, Copy, Default)]
pub(super) struct Permit {
    /// The error for any write.
    no_writes: Option<&'static str>,
    /// Whether eviction has failed to make room.
    pub(super) lacks_memory: bool,
    /// Whether this is a replica that has lost its primary, and may not serve its data.
    pub(super) is_stale: bool,
    /// What has yet to be checked of the command itself, once its keys are locked.
    pub(super) transit: Option<Transit>,
}

impl Permit {
    pub(super) fn check_write(self) -> Result {
        self.no_writes.map_or(Ok(()), |reason| Err(Error::Fixed(reason)))
    }
}

/// Fails with the reason for a refusal, or with [`Error::Hold`]. `exclusive` is the gate, if the
/// session has closed that.
pub(super) fn admit(
    args: Args<'_>,
    session: &Session,
    version: Version,
    exclusive: Option<&Exclusive<'_>>,
) -> Result<Permit> {
    let (command, rules) = (args.command, &session.rules);
    let is_stale =
        rules.config.primary.is_some() && !rules.link_is_up && !rules.config.serve_stale_data;
    let mut permit =
        Permit { no_writes: reason_not_to_write(rules), is_stale, ..Permit::default() };
    // Nothing may hold up its acknowledgements.
    if session.replication.replica.is_some() {
        return if command.name == "replconf" { Ok(permit) } else { Err(Error::Hold(Hold::Turn)) };
    }
    let queued = session.multi.transaction.as_ref();
    let own = match (command.run, exclusive) {
        (Run::Exclusive(..), Some(_)) => script_flags(args, session),
        (Run::Exclusive(..), None) => command.mask & !Flag::MayReplicate.bit(),
        _ => command.mask,
    };
    // EXEC does whatever its commands do.
    let inherited = queued.filter(|_| command.name == "exec").map_or(0, |transaction| {
        let calls = if exclusive.is_some() { &transaction.calls[..] } else { &[] };
        let scripts = calls.iter().filter(|call| matches!(call.command.run, Run::Exclusive(..)));
        scripts.map(Call::args).fold(transaction.flags, |all, it| all | script_flags(it, session))
    });
    let does = |flag: Flag| (own | inherited) & flag.bit() != 0;

    if session.needs_password() && !command.has(Flag::NoAuth) {
        return Err(Error::Fixed("NOAUTH Authentication required."));
    }
    if command.has(Flag::Protected) && !is_among(rules.config.may_debug, session) {
        return Err(Error::Fixed(
            "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
             you can run it from a local connection, otherwise you need to set this option in the \
             configuration file, and then restart the server.",
        ));
    }
    if session.monitoring.is_some()
        && [Flag::ReadOnly, Flag::Write, Flag::MayReplicate].iter().any(|&it| command.has(it))
    {
        return Err(Error::Fixed("ERR Replica can't interact with the keyspace"));
    }
    if queued.is_some() && command.has(Flag::NoMulti) {
        return Err(Error::text(format!(
            "ERR Command '{}' not allowed inside a transaction",
            command.name
        )));
    }
    require_rights(args, Context::Request, session, Some(version))?;
    permit.transit = routing::admit(args, does(Flag::Write), session)?;
    // During a failover a write waits, even on a replica: the server may yet remain the primary.
    if does(Flag::Write) && rules.failover.is_none() {
        permit.check_write()?;
    }
    if rules.loading && !command.has(Flag::Loading) {
        return Err(Error::Fixed("LOADING Valkey is loading the dataset in memory"));
    }
    if is_stale && own & Flag::Stale.bit() == 0 {
        return Err(STALE);
    }
    if session.is_subscriber() && version == Version::Resp2 && !command.has(Flag::Subscribed) {
        return Err(Error::text(format!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context",
            command.name,
        )));
    }
    if exclusive.is_none() && session.store().gate.check().is_err() {
        match (is_busy(session), command.has(Flag::AllowBusy)) {
            (false, _) => return Err(Error::Hold(Hold::Gate)),
            (true, false) => return Err(busy(session)),
            (true, true) => return Ok(permit),
        }
    }
    let may_write = does(Flag::Write) || does(Flag::MayReplicate);
    // A script that never ends would keep a shutdown from saving, though it only reads.
    let may_linger = exclusive.is_some() && !command.has(Flag::Alone);
    if rules.pause.is_some_and(|pause| pause.all)
        || (may_write && rules.hold_writes())
        || (may_linger && rules.is_stopping)
    {
        return Err(Error::Hold(Hold::Pause));
    }
    if does(Flag::DenyOom) {
        require_room(session, exclusive)?;
    } else if does(Flag::MayReplicate) && exclusive.is_some() {
        // A script is refused only once it tries to use more.
        permit.lacks_memory = !has_room(session, exclusive)?;
    } else if session.caching.is_some() && does(Flag::ReadOnly) {
        hear_of_evictions(session, exclusive)?;
    }
    Ok(permit)
}

/// Fails unless the session's user may make this request. A transaction and a script ask again for
/// each of their commands, and so does whoever serves a blocked client. `version` is the client's,
/// if that is known.
#[inline]
pub(super) fn require_rights(
    args: Args<'_>,
    context: Context,
    session: &Session,
    version: Option<Version>,
) -> Result {
    if !session.login.is_restricted() {
        return Ok(());
    }
    let queued = session.multi.transaction.as_ref().and_then(|transaction| transaction.selected);
    let scope = Scope { selected: queued.unwrap_or(session.db()), ..session.scope() };
    access::check(session.login.user(), args, scope)
        .map_err(|denial| denial.refuse(args, context, session, version))
}

/// The flags of a command that runs a script or a function, as amended by what that declares.
fn script_flags(request: Args<'_>, session: &Session) -> u32 {
    let Some(declared) = declaration(request, session) else { return request.command.mask };
    let writes = !declared.has(Flags::NO_WRITES);
    let amendments = [
        (Flag::Write, writes),
        (Flag::MayReplicate, writes),
        (Flag::DenyOom, writes && !declared.has(Flags::ALLOW_OOM)),
        (Flag::Stale, declared.has(Flags::ALLOW_STALE)),
    ];
    amendments.into_iter().fold(request.command.mask, |mask, (flag, is_set)| {
        if is_set { mask | flag.bit() } else { mask & !flag.bit() }
    })
}

/// `None` for a script without a shebang, and for whatever its handler is going to refuse.
fn declaration(request: Args<'_>, session: &Session) -> Option<Flags> {
    let (server, subject) = (&session.server, &request[1]);
    match request.command.name {
        "eval" | "eval_ro" => Flags::of_script(subject),
        "evalsha" | "evalsha_ro" => {
            server.scripts.cache.lock().peek(&Digest::parse(subject)?)?.flags
        }
        "fcall" | "fcall_ro" => {
            let (library, index) = server.store.libraries().function(subject)?;
            Some(instance_of(&library)?.functions()[index].flags)
        }
        _ => None,
    }
}

/// As in Valkey, a client that caches hears of what its last write has pushed out before it reads.
fn hear_of_evictions(session: &Session, exclusive: Option<&Exclusive<'_>>) -> Result {
    let debts = &session.activity.debts;
    if debts.get().grown == 0 || !session.store().is_full(&session.rules.config.store) {
        return Ok(());
    }
    has_room(session, exclusive)?;
    let mut paid = debts.get();
    paid.grown = 0;
    debts.set(paid);
    // Its mail is delivered before it tries again.
    Err(Error::Hold(Hold::Turn))
}

pub(super) fn is_among(allowed: Allowed, session: &Session) -> bool {
    match allowed {
        Allowed::Nobody => false,
        Allowed::Local => session.client().peer.is_local(),
        Allowed::Everybody => true,
    }
}

fn reason_not_to_write(rules: &Rules) -> Option<&'static str> {
    let config = &rules.config;
    if config.primary.is_some() {
        return Some("READONLY You can't write against a read only replica.");
    }
    if rules.lacks_replicas {
        return Some("NOREPLICAS Not enough good replicas to write.");
    }
    if config.append.is_on && rules.log_failure.is_some() {
        return rules.log_failure;
    }
    (rules.save_failed && config.stop_writes_on_save_error && !config.save.is_empty()).then_some(
        "MISCONF The last snapshot could not be saved, so commands that may change data are \
         refused (stop-writes-on-bgsave-error). The server's log has the reason.",
    )
}

/// The answer for a client that has waited too long for the gate.
pub(super) fn busy(session: &Session) -> Error {
    match session.server.scripts.running.routine() {
        Some(Routine::Function) => Error::Fixed(
            "BUSY Valkey is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
        ),
        Some(_) => Error::BUSY,
        None => Error::Fixed(
            "BUSY Valkey is busy with another client's long command, such as MIGRATE. You can only \
             wait, or call SHUTDOWN NOSAVE.",
        ),
    }
}

/// Whether the gate has been closed for longer than `busy-reply-threshold`.
pub(crate) fn is_busy(session: &Session) -> bool {
    let since = session.store().gate.closed_at();
    since
        .zip(session.rules.config.busy_threshold())
        .is_some_and(|(since, limit)| since.elapsed() >= limit)
}

#[inline]
pub(super) fn require_room(session: &Session, exclusive: Option<&Exclusive<'_>>) -> Result {
    if has_room(session, exclusive)? { Ok(()) } else { Err(Error::OUT_OF_MEMORY) }
}

/// Evicts the session's share of what is over `maxmemory`, and returns whether that was possible.
#[inline]
fn has_room(session: &Session, exclusive: Option<&Exclusive<'_>>) -> Result<bool> {
    let (store, tuning) = (&session.store(), &session.rules.config.store);
    if !store.is_full(tuning) {
        return Ok(true);
    }
    let mut debts = session.activity.debts.get();
    let room = store.make_room(tuning, &mut debts.grown, exclusive);
    session.activity.debts.set(debts);
    match room? {
        Room::Enough => Ok(true),
        Room::Soon => Err(Error::Hold(Hold::Turn)),
        Room::None => Ok(false),
    }
}
