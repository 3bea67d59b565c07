//! What a client has chosen for its own connection. `RESET` puts all of it back.

use rdma_kv_store::DbIndex;

pub(in crate::command) struct Choices {
    pub(in crate::command) db: DbIndex,
    /// Whether its commands count as uses of their keys.
    pub(in crate::command) touches: bool,
    /// Whether it has sent `READONLY`, so that a replica in a cluster may serve it.
    pub(in crate::command) is_read_only: bool,
    /// Whether it has sent `ASKING`, which holds for one command or one transaction.
    pub(in crate::command) is_asking: bool,
    /// Whether it is the tool that copies data in, during `import-mode`.
    pub(in crate::command) imports: bool,
    pub(in crate::command) replies: Replies,
}

impl Default for Choices {
    fn default() -> Self {
        Self {
            db: DbIndex::default(),
            touches: true,
            is_read_only: false,
            is_asking: false,
            imports: false,
            replies: Replies::default(),
        }
    }
}

/// What `CLIENT REPLY` has asked for.
#[derive(Clone, Copy, Default)]
pub(in crate::command) struct Replies {
    pub(in crate::command) off: bool,
    /// How many commands, from the present one on, go unanswered.
    pub(in crate::command) skipped: u8,
    /// Set by a command whose reply is sent regardless.
    pub(in crate::command) forced: bool,
}

impl Replies {
    #[inline]
    pub(in crate::command) fn are_all_wanted(self) -> bool {
        !self.off && self.skipped == 0
    }

    /// Whether the reply of the command that has just ended is wanted.
    #[inline]
    pub(in crate::command) fn next(&mut self) -> bool {
        let wanted = self.forced || self.are_all_wanted();
        (self.skipped, self.forced) = (self.skipped.saturating_sub(1), false);
        wanted
    }
}
