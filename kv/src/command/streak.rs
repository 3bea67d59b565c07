//! Running a streak: pipelined calls of one quick command, on one key each.
//!
//! They are admitted once, and timed and counted as one. Reading the clock alone is a tenth of a `GET`.

use std::time::Duration;

use super::dispatch::on_data;
use super::observe::{Cost, log};
use super::pipeline::{STREAK_BYTES, TURN};
use super::{Args, DataHandler, Error, Flag, Row, Run, Session, access, routing};
use crate::buffer::Reply;

/// Far longer than a whole streak takes. A log that is set to less has each call timed alone.
const LONGEST: Duration = Duration::from_millis(1);

/// A command that a session may call again and again, with no check but for memory, the gate, its
/// user's right to the key, and in a cluster the key's slot.
pub(super) struct Streak {
    command: &'static Row,
    handler: DataHandler,
}

impl Streak {
    #[inline]
    pub(super) fn of(command: &'static Row, session: &Session) -> Option<Self> {
        let Run::Keys(_, handler) = command.run else { return None };
        let is_quick =
            (command.has(Flag::Fast) || command.has(Flag::Brief)) && !command.has(Flag::Blocking);
        // Then no call is notable, unless its reply ends the turn.
        let notable = session.rules.notable;
        let is_unseen =
            notable.time > LONGEST && notable.request > STREAK_BYTES && notable.reply >= TURN;
        (is_quick
            && is_unseen
            && session.is_plain
            && session.preparation.is_empty()
            && session.choices.replies.are_all_wanted())
        .then_some(Self { command, handler })
    }

    /// Runs the calls that `nth` gives, from 0 on, and returns how many. It stops short of one that is
    /// not allowed or has to wait or to evict, and once `reply` has `turn_end` bytes to send.
    #[inline]
    pub(super) fn run<'a>(
        self,
        mut nth: impl FnMut(&Session, usize) -> Option<Args<'a>>,
        session: &mut Session,
        reply: &mut Reply,
        turn_end: usize,
    ) -> usize {
        let Self { command, handler } = self;
        let (store, tuning) = (session.store(), &session.rules.config.store);
        let (mut calls, mut failed, mut last_start) = (0, 0, 0);
        let routes = session.rules.routes.as_deref();
        let is_restricted = session.login.is_restricted();
        let clearance = is_restricted.then(|| access::clearance(command, session)).flatten();
        let clearance = clearance.zip(command.demand.rights);
        while reply.backlog() < turn_end
            && !(command.has(Flag::DenyOom) && store.is_full(tuning))
            && let Some(args) = nth(session, calls)
            && (!is_restricted
                || clearance.is_some_and(|(it, rights)| it.allows_key(args.key().bytes, rights))
                || access::allows(args, session))
            && routes.is_none_or(|routes| routes.serves(routing::slot(args.key().bytes)))
        {
            let start = reply.mark();
            last_start = reply.backlog();
            if let Err(error) =
                on_data::<true>(handler, (&args.hashes[..1], None), args, session, &mut None, reply)
            {
                reply.rewind(start);
                if matches!(error, Error::Hold(_)) {
                    break;
                }
                session.write_error(&error, command.name, reply);
                failed += 1;
            }
            calls += 1;
        }
        if calls > 0 {
            let (elapsed, replied) = (session.activity.lap(), reply.backlog() - last_start);
            session.activity.last_command = Some(command);
            session.count(command, calls, failed, elapsed);
            // Only the last can have had a large reply, and the slow log knows them all by that one.
            let notable = session.rules.notable;
            if (elapsed >= notable.time || replied >= notable.reply)
                && let Some(args) = nth(session, calls - 1)
            {
                log(args, session, Cost { elapsed, replied, has_failed: false });
            }
        }
        calls
    }
}
