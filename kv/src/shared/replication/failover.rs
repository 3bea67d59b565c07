//! A primary's handing over to one of its replicas.

use std::time::Instant;

use crate::config::Primary;
use crate::shared::Shared;

/// Writes are held back for as long as the rules have one.
#[derive(Clone)]
pub(crate) struct Failover {
    pub(crate) stage: Stage,
    /// `None` for whichever replica first has every write.
    pub(crate) heir: Option<Primary>,
    /// When to stop waiting for that.
    pub(crate) deadline: Option<Instant>,
    /// Whether to hand over then all the same, and not give up.
    pub(crate) is_forced: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    CatchingUp,
    /// We are the heir's replica, and ask it to be our primary.
    HandingOver,
    /// It has said no.
    Refused,
}

impl Shared {
    /// Ends a failover with this server as the primary. The caller has closed the gate.
    pub(crate) fn abort_failover(&self, reason: &str) {
        tracing::warn!("the failover is off: {reason}");
        if self.rulebook.rules().config.primary.is_some() {
            self.set_primary(None);
        }
        self.rulebook.amend(|rules| rules.failover = None);
    }
}
