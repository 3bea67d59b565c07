//! The latest commands that took long, or had a large request or reply.

use std::collections::VecDeque;
use std::time::Duration;

#[derive(Default)]
pub(crate) struct CommandLog {
    /// Newest first, each with its number.
    pub(crate) entries: VecDeque<(i64, LoggedCommand)>,
    next_id: i64,
}

pub(crate) struct LoggedCommand {
    /// Since the Unix epoch.
    pub(crate) time: Duration,
    /// In microseconds or bytes.
    pub(crate) measure: u64,
    pub(crate) words: Vec<Vec<u8>>,
    pub(crate) address: String,
    pub(crate) name: String,
}

impl CommandLog {
    pub(crate) fn push(&mut self, command: LoggedCommand, limit: usize) {
        self.entries.push_front((self.next_id, command));
        self.entries.truncate(limit);
        self.next_id += 1;
    }
}
