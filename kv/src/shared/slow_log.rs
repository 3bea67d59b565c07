//! The latest commands that took long.

use std::collections::VecDeque;
use std::time::Duration;

#[derive(Default)]
pub(crate) struct SlowLog {
    /// Newest first, each with its number.
    pub(crate) entries: VecDeque<(i64, SlowCommand)>,
    next_id: i64,
}

pub(crate) struct SlowCommand {
    /// Since the Unix epoch.
    pub(crate) time: Duration,
    pub(crate) duration: Duration,
    pub(crate) words: Vec<Vec<u8>>,
    pub(crate) address: String,
    pub(crate) name: String,
}

impl SlowLog {
    pub(crate) fn push(&mut self, command: SlowCommand, limit: usize) {
        self.entries.push_front((self.next_id, command));
        self.entries.truncate(limit);
        self.next_id += 1;
    }
}
