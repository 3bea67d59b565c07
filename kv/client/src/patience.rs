//! A time-out that runs only while nothing moves.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use rdma_kv_runtime::time::{Sleep, sleep};

use super::error::timed_out;

pub(super) struct Patience {
    limit: Option<Duration>,
    /// `None` while nothing is waited for.
    since: Option<Instant>,
    /// It is moved on only when it rings, so that a busy connection sets few timers.
    alarm: Option<Sleep>,
}

impl Patience {
    pub(super) fn new(limit: Option<Duration>) -> Self {
        Self { limit, since: None, alarm: None }
    }

    /// Nothing is waited for, until the next poll.
    pub(super) fn rest(&mut self) {
        self.since = None;
    }

    /// For whoever has found that it has to wait. It resolves once nothing has moved for too long.
    pub(super) fn poll_spent(&mut self, has_moved: bool, cx: &mut Context<'_>) -> Poll<io::Error> {
        let Some(limit) = self.limit else { return Poll::Pending };
        let since = self.since.filter(|_| !has_moved).unwrap_or_else(Instant::now);
        self.since = Some(since);
        loop {
            let left = || sleep(limit.saturating_sub(since.elapsed()));
            ready!(Pin::new(self.alarm.get_or_insert_with(left)).poll(cx));
            self.alarm = None;
            if since.elapsed() >= limit {
                return Poll::Ready(timed_out("no reply came", limit));
            }
        }
    }
}
