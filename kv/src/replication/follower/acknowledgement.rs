//! Telling a primary how much of its stream has been applied here, and how much is on the disk.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll};

use super::Follower;
use super::wire::Wire;
use crate::shared::{LogWaiter, Safety};

/// The most marks that wait for the disk. Beyond that, the latest stands for those before it.
const MAX_MARKS: usize = 16;

pub(super) struct Acknowledger<'a> {
    follower: &'a Follower,
    /// The offset in the stream up to which the append-only file is known to be on the disk.
    synced: Option<u64>,
    /// Later offsets, each with its position in that file.
    marks: VecDeque<(u64, u64)>,
    /// Set while a client of the primary may be in `WAITAOF`.
    waiter: Option<LogWaiter>,
}

impl<'a> Acknowledger<'a> {
    pub(super) fn new(follower: &'a Follower) -> Self {
        Self { follower, synced: None, marks: VecDeque::new(), waiter: None }
    }

    pub(super) async fn send(&mut self, wire: &mut Wire) -> io::Result<()> {
        let offset = self.follower.store.journal.offset();
        match self.review(offset) {
            Some(synced) => {
                let [offset, synced] = [offset, synced].map(|it| it.to_string());
                wire.send(&["REPLCONF", "ACK", &offset, "FACK", &synced]).await
            }
            None => wire.send(&["REPLCONF", "ACK", &offset.to_string()]).await,
        }
    }

    /// The primary has asked for an acknowledgement. It gets another once the disk has caught up.
    pub(super) fn note_interest(&mut self) {
        let Follower { log, rulebook, .. } = self.follower;
        let end = log.reach().end;
        if rulebook.rules().config.append.is_on
            && self.waiter.is_none()
            && !log.has(Safety::Synced, end)
        {
            self.waiter = Some(log.wait_for(Safety::Synced, end));
        }
    }

    /// Ready when that other acknowledgement is due.
    pub(super) fn poll_news(&mut self, cx: &Context<'_>) -> Poll<()> {
        let Some(Poll::Ready(outcome)) = self.waiter.as_ref().map(|waiter| waiter.poll(cx)) else {
            return Poll::Pending;
        };
        self.waiter = None;
        // The primary may have asked again meanwhile.
        if outcome.is_ok() && self.marks.len() > 1 {
            self.note_interest();
        }
        Poll::Ready(())
    }

    /// The offset that is on the disk. No write is being applied meanwhile.
    fn review(&mut self, offset: u64) -> Option<u64> {
        let log = &self.follower.log;
        self.marks.truncate(MAX_MARKS - 1);
        self.marks.push_back((offset, log.reach().end));
        while let Some(&(offset, position)) = self.marks.front()
            && log.has(Safety::Synced, position)
        {
            self.synced = Some(offset);
            self.marks.pop_front();
        }
        self.synced.filter(|_| log.is_whole())
    }
}
