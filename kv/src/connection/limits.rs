//! The limits on what a connection may have waiting, in either direction, and for how long.

use std::io;
use std::time::{Duration, Instant};

use crate::command::Session;
use crate::config::Class;

/// For both directions, before a client has given the password.
const UNAUTHENTICATED_INPUT: usize = 1 << 20;
const UNAUTHENTICATED_OUTPUT: usize = 16 << 10;

pub(super) fn check_input(session: &Session, waiting: usize) -> io::Result<()> {
    let limit = if session.needs_password() {
        UNAUTHENTICATED_INPUT
    } else {
        session.rules.config.query_buffer_limit
    };
    if waiting + session.queued_bytes() > limit {
        session.traffic().events.lock().over_input_limit += 1;
        return Err(exceeded("its input is over client-query-buffer-limit"));
    }
    Ok(())
}

/// For a connection that waits for its client. Housekeeping wakes it once its time is up.
#[inline]
pub(super) fn check_idle(session: &Session) -> io::Result<()> {
    match session.rules.config.idle_limit() {
        Some(limit) if session.class() == Class::Normal && session.client().idle() > limit => {
            Err(io::Error::new(io::ErrorKind::TimedOut, "it has been idle for longer than timeout"))
        }
        _ => Ok(()),
    }
}

/// Since when a client's output has been over the soft limit.
#[derive(Default)]
pub(super) struct OutputWatch(Option<Instant>);

impl OutputWatch {
    /// `mail` is the part of what is `waiting` that the client has not asked for. Any client has no
    /// more room for that than a subscriber.
    pub(super) fn check(
        &mut self,
        session: &Session,
        waiting: usize,
        mail: usize,
    ) -> io::Result<()> {
        let limit = session.rules.config.output_limit(session.class());
        let hard = if session.needs_password() { UNAUTHENTICATED_OUTPUT } else { limit.hard };
        let reaches = |limit| (1..=waiting).contains(&limit);
        self.0 = reaches(limit.soft).then(|| self.0.unwrap_or_else(Instant::now));
        if reaches(hard)
            || (mail > 0
                && (1..=mail).contains(&session.rules.config.output_limit(Class::Subscriber).hard))
            || self.0.is_some_and(|since| since.elapsed() > Duration::from_secs(limit.seconds))
        {
            session.traffic().events.lock().over_output_limit += 1;
            return Err(exceeded("its output is over client-output-buffer-limit"));
        }
        Ok(())
    }
}

fn exceeded(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::QuotaExceeded, reason)
}
