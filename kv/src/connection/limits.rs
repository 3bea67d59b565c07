//! The limits on what a connection may have waiting, in either direction.

use std::io;
use std::time::{Duration, Instant};

use crate::command::Session;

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
        session.server().traffic.events.lock().over_input_limit += 1;
        return Err(exceeded("its input is over client-query-buffer-limit"));
    }
    Ok(())
}

/// Since when a client's output has been over the soft limit.
#[derive(Default)]
pub(super) struct OutputWatch(Option<Instant>);

impl OutputWatch {
    pub(super) fn check(&mut self, session: &Session, waiting: usize) -> io::Result<()> {
        let limit = session.rules.config.output_limits[session.class() as usize];
        let hard = if session.needs_password() { UNAUTHENTICATED_OUTPUT } else { limit.hard };
        let reaches = |limit| (1..=waiting).contains(&limit);
        self.0 = reaches(limit.soft).then(|| self.0.unwrap_or_else(Instant::now));
        if reaches(hard)
            || self.0.is_some_and(|since| since.elapsed() > Duration::from_secs(limit.seconds))
        {
            session.server().traffic.events.lock().over_output_limit += 1;
            return Err(exceeded("its output is over client-output-buffer-limit"));
        }
        Ok(())
    }
}

fn exceeded(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::QuotaExceeded, reason)
}
