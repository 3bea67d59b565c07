//! What a client's commands have done so far.

use std::cell::Cell;
use std::mem;
use std::time::{Duration, Instant};

use rdma_kv_store::{Db, Debts};

use crate::command::{Call, Row};

pub(in crate::command) struct Activity {
    pub(in crate::command) last_command: Option<&'static Row>,
    pub(super) commands: u64,
    /// When its last command ended, or its present batch began.
    pub(in crate::command) clock: Instant,
    pub(in crate::command) debts: Cell<Debts>,
    /// Whether it has run a write since its connection last asked. One that changed nothing counts,
    /// since its reply vouches for the earlier write that left it nothing to do.
    pub(in crate::command) has_written: Cell<bool>,
    /// The command that it is blocked in, which is counted once it ends, and the time that it has taken.
    pub(in crate::command) blocked: Option<Box<(Call, Duration)>>,
}

impl Activity {
    pub(super) fn new() -> Self {
        Self {
            last_command: None,
            commands: 0,
            clock: Instant::now(),
            debts: Cell::default(),
            has_written: Cell::new(false),
            blocked: None,
        }
    }

    /// Moves the clock to now, and returns by how much.
    #[inline]
    pub(in crate::command) fn lap(&mut self) -> Duration {
        let started = mem::replace(&mut self.clock, Instant::now());
        self.clock - started
    }

    /// Takes on what the writes in `db` have left for the background to do.
    #[inline]
    pub(in crate::command) fn incur(&self, db: &Db<'_>) {
        self.debts.set(self.debts.get().then(db.debts()));
    }
}
