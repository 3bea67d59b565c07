//! A failover that the operator asks for.
//!
//! The replica asks its primary to pause. The primary stops writes and sends its final offset.
//! When the replica has applied that much it asks for votes, so no acknowledged write is lost.

use super::Cluster;
use super::election::Election;
use crate::topology::{Key, ME};
use crate::wire::{Body, Flags, Kind};
use crate::{Failover, Health, Millis, NodeId, PrimaryLink, Refusal};

/// How much longer than the timeout a primary stays paused, at most. A replica that wins at the
/// last moment needs time to say so.
const GRACE: Millis = 1000;

#[derive(Debug, Clone, Copy)]
pub(super) enum Manual {
    Idle,
    /// This primary holds back writes for a replica. `offset` is known once they have stopped.
    Yielding {
        deadline: Millis,
        timeout: Millis,
        replica: NodeId,
        offset: Option<u64>,
    },
    /// This replica waits for its primary's final offset, and then until it has got that far.
    CatchingUp {
        deadline: Millis,
        target: Option<u64>,
    },
    /// This replica may ask for votes.
    Ready {
        deadline: Millis,
    },
}

impl Cluster {
    /// `CLUSTER FAILOVER`. It does nothing if `replica_id` names another node.
    pub fn failover(
        &mut self,
        how: Failover,
        replica_id: Option<NodeId>,
        now: Millis,
    ) -> Result<(), Refusal> {
        self.advance(now);
        let me = &self.topology[ME];
        if replica_id.is_some_and(|id| id != me.id) {
            return Ok(());
        }
        if me.is_primary() {
            return Err(Refusal::FailoverOnPrimary);
        }
        let primary = me.primary().ok_or(Refusal::PrimaryUnknown)?;
        let deadline = now.saturating_add(self.settings.manual_failover_timeout);
        match how {
            Failover::Default => {
                let node = &self.topology[primary];
                let link =
                    node.link().filter(|_| !node.has_failed()).ok_or(Refusal::PrimaryDown)?;
                self.manual = Manual::CatchingUp { deadline, target: None };
                self.send(link, Body::PauseRequest);
            }
            Failover::Force => self.become_ready(deadline),
            Failover::Takeover => {
                self.take_new_epoch();
                self.replace_primary(primary);
            }
        }
        Ok(())
    }

    /// Writes have stopped at this offset, as [`Action::Pause`](crate::Action::Pause) asked.
    pub fn paused(&mut self, offset: u64, now: Millis) {
        self.advance(now);
        if let Manual::Yielding { offset: known, .. } = &mut self.manual
            && self.output.pause.is_some()
        {
            *known = Some(offset);
            self.repeat_paused_offset();
        }
    }

    /// Chooses the replica to take over at shutdown, among those that have acknowledged everything.
    ///
    /// Name it in `CLUSTER FAILOVER FORCE REPLICAID <id>`, in the replication stream.
    pub fn successor(&self, caught_up: impl IntoIterator<Item = NodeId>) -> Option<NodeId> {
        let known =
            caught_up.into_iter().filter_map(|id| self.peer(id)).map(|key| &self.topology[key]);
        let replicas = known.filter(|node| node.primary() == Some(ME));
        replicas
            .min_by_key(|node| {
                (node.health != Health::Online, node.flags.has(Flags::NO_FAILOVER), node.id)
            })
            .map(|node| node.id)
    }

    pub(super) fn on_pause_request(&mut self, sender: Key) {
        if !self.topology[ME].is_primary() || self.topology[sender].primary() != Some(ME) {
            return;
        }
        let (replica, timeout) = (self.topology[sender].id, self.settings.manual_failover_timeout);
        tracing::info!("pausing writes, because replica {replica} asks to take over");
        let deadline = self.now.saturating_add(timeout);
        self.manual = Manual::Yielding { deadline, timeout, replica, offset: self.paused_offset() };
    }

    pub(super) fn on_primary_paused(&mut self, offset: u64) {
        if let Manual::CatchingUp { target, .. } = &mut self.manual {
            *target = Some(offset);
        }
    }

    /// The offset that this primary's messages promise not to go beyond.
    pub(super) fn paused_offset(&self) -> Option<u64> {
        match self.manual {
            Manual::Yielding { deadline, offset, .. } if self.now <= deadline => offset,
            _ => None,
        }
    }

    /// Until when the server should hold back writes if it hears nothing more.
    pub(super) fn pause_limit(&self) -> Option<Millis> {
        match self.manual {
            Manual::Yielding { deadline, timeout, .. } => Some(deadline.saturating_add(timeout)),
            _ => None,
        }
    }

    pub(super) fn repeat_paused_offset(&mut self) {
        if let Manual::Yielding { replica, .. } = self.manual
            && let (Some(_), Some(key)) = (self.paused_offset(), self.peer(replica))
        {
            self.ping(key, Kind::PING);
        }
    }

    pub(super) fn advance_manual_failover(&mut self) {
        let end = match self.manual {
            Manual::Idle => return,
            Manual::Yielding { deadline, timeout, .. } => {
                deadline.saturating_add(GRACE.min(timeout))
            }
            Manual::CatchingUp { deadline, .. } | Manual::Ready { deadline } => deadline,
        };
        if self.now > end {
            tracing::warn!("the manual failover has timed out");
            self.manual = Manual::Idle;
        } else if let Manual::CatchingUp { deadline, target: Some(target) } = self.manual
            // Unless it follows the stream, its offset may be one of another history.
            && matches!(self.local.primary_link, PrimaryLink::Up { .. })
            && !self.local.is_loading
            && self.local.repl_offset >= target
        {
            self.become_ready(deadline);
        }
    }

    fn become_ready(&mut self, deadline: Millis) {
        (self.manual, self.election) = (Manual::Ready { deadline }, Election::Idle);
    }
}
