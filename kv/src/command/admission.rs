//! Whether a command may run now, in the order in which Valkey asks.

use std::time::Instant;

use rdma_kv_protocol::resp::Version;

use super::{Error, Flag, Hold, Result, Row, Run, Session};
use crate::server::Rules;
use crate::store::Room;

/// Fails with the reason for a refusal, or with [`Error::Hold`].
pub(super) fn admit(command: &Row, session: &Session, version: Version) -> Result {
    // Nothing may hold up its acknowledgements.
    if session.replica.is_some() {
        return if command.name == "replconf" { Ok(()) } else { Err(Error::Hold(Hold::Turn)) };
    }
    let queued = session.transaction.as_ref();
    // EXEC does whatever its commands do.
    let inherited = queued.filter(|_| command.name == "exec").map_or(0, |it| it.flags);
    let does = |flag: Flag| command.has(flag) || inherited & flag.bit() != 0;

    if session.needs_password() && !command.has(Flag::NoAuth) {
        return Err(Error::Fixed("NOAUTH Authentication required."));
    }
    if queued.is_some() && command.has(Flag::NoMulti) {
        return Err(Error::text(format!(
            "ERR Command '{}' not allowed inside a transaction",
            command.name
        )));
    }
    let rules = &session.rules;
    if does(Flag::Write) {
        check_writable(rules)?;
    }
    if rules.loading && !command.has(Flag::Loading) {
        return Err(Error::Fixed("LOADING Valkey is loading the dataset in memory"));
    }
    if rules.config.primary.is_some()
        && !rules.link_is_up
        && !rules.config.serve_stale_data
        && !command.has(Flag::Stale)
    {
        return Err(Error::Fixed(
            "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
        ));
    }
    if session.is_subscriber() && version == Version::Resp2 && !command.has(Flag::Subscribed) {
        return Err(Error::text(format!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context",
            command.name,
        )));
    }
    if session.server().store.gate.check().is_err() {
        match (is_busy(session), command.has(Flag::AllowBusy)) {
            (false, _) => return Err(Error::Hold(Hold::Gate)),
            (true, false) => return Err(Error::BUSY),
            (true, true) => return Ok(()),
        }
    }
    if let Some(pause) = session.rules.pause
        && (pause.all || does(Flag::Write) || does(Flag::MayReplicate))
        && Instant::now() < pause.until
    {
        return Err(Error::Hold(Hold::Pause(pause.until)));
    }
    // A script is refused only once it tries to use more.
    if (does(Flag::DenyOom) || matches!(command.run, Run::Exclusive(..)))
        && !has_room(session)?
        && does(Flag::DenyOom)
    {
        return Err(Error::OUT_OF_MEMORY);
    }
    Ok(())
}

pub(super) fn check_writable(rules: &Rules) -> Result {
    if rules.config.primary.is_some() {
        return Err(Error::Fixed("READONLY You can't write against a read only replica."));
    }
    if rules.save_failed && rules.config.stop_writes_on_save_error && !rules.config.save.is_empty()
    {
        return Err(Error::Fixed(
            "MISCONF The last snapshot could not be saved, so commands that may change data are \
             refused (stop-writes-on-bgsave-error). The server's log has the reason.",
        ));
    }
    Ok(())
}

/// Whether the gate has been closed for longer than `busy-reply-threshold`.
pub(super) fn is_busy(session: &Session) -> bool {
    let since = session.server().store.gate.closed_at();
    since
        .zip(session.rules.config.busy_threshold())
        .is_some_and(|(since, limit)| since.elapsed() >= limit)
}

/// Evicts what it takes to get under `maxmemory`, and returns whether that was possible.
#[inline]
pub(super) fn has_room(session: &Session) -> Result<bool> {
    let (store, tuning) = (&session.server().store, &session.rules.config.store);
    if !store.is_full(tuning) {
        return Ok(true);
    }
    match store.make_room(tuning)? {
        Room::Enough => Ok(true),
        Room::Soon => Err(Error::Hold(Hold::Turn)),
        Room::None => Ok(false),
    }
}
