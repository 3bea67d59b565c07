//! Keeping replies back until the append-only file has the writes that they tell of.
//!
//! The client's commands go on running meanwhile. Its replies leave in *lots*: all that were written
//! while the last lot waited wait together for the next write or sync, which other clients share.

use std::task::{Context, Poll};

use crate::buffer::Reply;
use crate::command::Session;
use crate::config::{Class, Fsync};
use crate::shared::{LogFailure, LogWaiter, Safety};

#[derive(Default)]
pub(super) struct Embargo {
    /// The bytes at the front of the replies that may be sent.
    pub(super) cleared: usize,
    /// Those that come next.
    lot: Option<Box<Lot>>,
}

struct Lot {
    len: usize,
    /// Whether it acknowledges a write, and does not only show those of others.
    has_write: bool,
    safety: Safety,
    waiter: LogWaiter,
    polls: u8,
}

impl Embargo {
    /// Whether the client has taken all that it may have, and only the disk holds up the rest.
    #[inline]
    pub(super) fn is_the_obstacle(&self) -> bool {
        self.lot.is_some() && self.cleared == 0
    }

    /// Clears as much of `reply` as may leave now. `cx` is woken when more may.
    #[inline]
    pub(super) fn review(&mut self, session: &mut Session, reply: &mut Reply, cx: &Context<'_>) {
        if self.lot.is_none() && !session.rules.config.append.is_on {
            self.cleared = reply.backlog();
            // Its writes so far owe nothing to a file that is turned on later.
            session.take_has_written();
        } else if let Err(failure) = self.review_lots(session, reply.backlog(), cx) {
            // Which of its requests are in doubt cannot be told to a client that stays.
            reply.keep_first(self.cleared);
            reply.prepare().error(failure);
            session.traffic().count_error(failure.as_bytes());
            session.client().refuse_mail();
            session.client().dismiss();
            (self.cleared, self.lot) = (reply.backlog(), None);
            session.take_has_written();
        }
    }

    #[inline(never)]
    fn review_lots(
        &mut self,
        session: &mut Session,
        backlog: usize,
        cx: &Context<'_>,
    ) -> Result<(), LogFailure> {
        loop {
            if let Some(lot) = &mut self.lot {
                if lot.poll(session, cx)?.is_pending() {
                    return Ok(());
                }
                self.cleared += lot.len;
            }
            self.lot = Lot::of(backlog - self.cleared, session);
            if self.lot.is_none() {
                self.cleared = backlog;
                return Ok(());
            }
        }
    }
}

impl Lot {
    /// The latest `len` bytes of replies, unless they have nothing to wait for.
    fn of(len: usize, session: &mut Session) -> Option<Box<Self>> {
        let has_write = len > 0 && session.take_has_written();
        let (config, log) = (&session.rules.config, session.log());
        // With `always` not even a read may show what a crash could take back.
        let is_witness = len > 0 && config.primary.is_none() && session.class() != Class::Replica;
        let safety = match config.append.fsync {
            Fsync::Always if has_write || is_witness => Safety::Synced,
            _ if has_write => Safety::Written,
            _ => return None,
        };
        let end = log.reach().end;
        (!log.has(safety, end)).then(|| {
            Box::new(Self { len, has_write, safety, waiter: log.wait_for(safety, end), polls: 0 })
        })
    }

    fn poll(&mut self, session: &Session, cx: &Context<'_>) -> Poll<Result<(), LogFailure>> {
        match self.waiter.poll(cx) {
            Poll::Ready(Err(_)) if !self.has_write => return Poll::Ready(Ok(())),
            Poll::Ready(outcome) => return Poll::Ready(outcome),
            Poll::Pending => {}
        }
        // Nothing is promised until a rewrite has ended, which may take minutes. A failure is
        // reported before the gap that it causes, so the waiter has the last word.
        if !session.log().is_whole() {
            let is_failing = matches!(self.waiter.poll(cx), Poll::Ready(Err(_)));
            return if is_failing { self.poll(session, cx) } else { Poll::Ready(Ok(())) };
        }
        match self.polls {
            // The core's other clients run first, so that one write or sync serves them all.
            0 => cx.waker().wake_by_ref(),
            1 => session.log().hurry(self.safety),
            _ => {}
        }
        self.polls = self.polls.saturating_add(1);
        Poll::Pending
    }
}
