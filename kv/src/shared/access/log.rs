//! `ACL LOG`: the latest requests that were refused for want of rights.

use std::collections::VecDeque;

use rdma_kv_store::Timestamp;

/// An incident is counted with its like if that is among the latest few, and no older than this.
const RECENT_ENTRIES: usize = 10;
const RECENT_MILLIS: i64 = 60_000;

/// What a client lacked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    Password,
    Command,
    Key,
    Channel,
    Certificate,
    Database,
}

impl Reason {
    pub(crate) const ALL: [Self; 6] = [
        Self::Password,
        Self::Command,
        Self::Key,
        Self::Channel,
        Self::Certificate,
        Self::Database,
    ];

    /// In `ACL LOG`, and in the field of `INFO` that counts it.
    pub(crate) fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Password => ("auth", "auth"),
            Self::Command => ("command", "cmd"),
            Self::Key => ("key", "key"),
            Self::Channel => ("channel", "channel"),
            Self::Certificate => ("tls-cert", "tls_cert"),
            Self::Database => ("database", "db"),
        }
    }
}

#[derive(PartialEq, Eq)]
pub(crate) struct Incident {
    pub(crate) reason: Reason,
    /// `toplevel`, `multi` or `lua`.
    pub(crate) context: &'static str,
    pub(crate) object: Vec<u8>,
    pub(crate) user: Vec<u8>,
}

pub(crate) struct Entry {
    pub(crate) id: i64,
    pub(crate) incident: Incident,
    pub(crate) count: usize,
    /// The last client's line of `CLIENT LIST`.
    pub(crate) client: String,
    pub(crate) created: Timestamp,
    pub(crate) updated: Timestamp,
}

#[derive(Default)]
pub(crate) struct AccessLog {
    /// Newest first.
    pub(crate) entries: VecDeque<Entry>,
    next_id: i64,
}

impl AccessLog {
    pub(crate) fn push(&mut self, incident: Incident, client: String, max_len: usize) {
        let now = Timestamp::now();
        let is_alike =
            |it: &Entry| it.incident == incident && now.0 - it.updated.0 <= RECENT_MILLIS;
        let alike = self.entries.iter().take(RECENT_ENTRIES).position(is_alike);
        let entry = match alike.and_then(|at| self.entries.remove(at)) {
            Some(old) => Entry { count: old.count + 1, client, updated: now, ..old },
            None => {
                self.next_id += 1;
                let id = self.next_id - 1;
                Entry { id, incident, count: 1, client, created: now, updated: now }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
    }
}
