//! What a connection does for a command before that can start.
//!
//! The command says here what it needs, and fails with a [`Hold`](crate::command::Hold). The connection
//! sees to it, and runs the command again.

use rdma_kv_runtime::fabric::Remote;
use rdma_kv_store::Blob;

#[derive(Default)]
pub(crate) struct Preparation {
    /// For each of the command's values, where its parts are in the client's memory.
    pub(in crate::command) wanted: Vec<Vec<Remote>>,
    /// Its values, once they are in memory that the store can take over.
    pub(in crate::command) incoming: Vec<Blob>,
    /// The key whose string has to be copied before the command changes it.
    pub(in crate::command) shared_key: Option<Box<[u8]>>,
    /// Whether the values have been fetched, or the string has been copied.
    pub(in crate::command) is_done: bool,
}

impl Preparation {
    pub(crate) fn wanted(&self) -> &[Vec<Remote>] {
        &self.wanted
    }

    pub(crate) fn take_shared_key(&mut self) -> Box<[u8]> {
        self.shared_key.take().unwrap_or_default()
    }

    pub(crate) fn fetched(&mut self, values: Vec<Blob>) {
        (self.wanted, self.incoming, self.is_done) = (Vec::new(), values, true);
    }

    pub(crate) fn unshared(&mut self) {
        self.is_done = true;
    }

    /// Whether nothing here is meant for the next command.
    #[inline]
    pub(in crate::command) fn is_empty(&self) -> bool {
        self.incoming.is_empty() && !self.is_done
    }

    /// After the command has run.
    #[inline]
    pub(in crate::command) fn clear(&mut self) {
        self.incoming.clear();
        self.is_done = false;
    }
}
