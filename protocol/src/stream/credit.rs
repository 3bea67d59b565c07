//! Keeps a client from overrunning the server's receives. There is no I/O in here.
//!
//! Valkey posts 1,024, and disconnects a client that finds none. The protocol has no credits, but
//! the answer to a GetServerFeature proves that the server has handled everything before it.

use std::collections::VecDeque;

/// Messages between two questions.
const ASK_EVERY: u64 = 256;

/// Unconfirmed messages at which data has to wait. The rest is left for control messages.
const LIMIT: u64 = 768;

#[derive(Debug, Default)]
pub(super) struct Credit {
    /// Messages that have used up a receive.
    sent: u64,
    confirmed: u64,
    /// What `sent` was when the last question was queued.
    asked: u64,
    /// What `sent` was at each question that has gone out and has no answer yet.
    open: VecDeque<u64>,
}

impl Credit {
    pub(super) fn is_exhausted(&self) -> bool {
        self.sent - self.confirmed >= LIMIT
    }

    /// Counts a message, and returns whether it is time to ask.
    pub(super) fn spend(&mut self) -> bool {
        self.sent += 1;
        let due = self.sent - self.asked >= ASK_EVERY;
        if due {
            self.asked = self.sent;
        }
        due
    }

    pub(super) fn question_sent(&mut self) {
        self.open.push_back(self.sent);
    }

    /// Returns false if there was no question.
    pub(super) fn answered(&mut self) -> bool {
        self.open.pop_front().map(|sent| self.confirmed = sent).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_server_is_never_overrun_and_an_answer_restores_credit() {
        let mut credit = Credit::default();
        assert!(!credit.answered());
        while !credit.is_exhausted() {
            if credit.spend() {
                credit.question_sent();
                credit.spend();
            }
        }
        assert!(credit.sent < 1024);
        assert!(credit.answered());
        assert!(!credit.is_exhausted());
    }
}
