//! Turning the state that the inputs have left into actions, in an order that is safe.
//!
//! 1. `Save`, so that nothing is acted on or sent that a restart would take back.
//! 2. The changes to the server: whom it follows, its routes, its keys and its pause.
//! 3. Connections and messages, so that no peer hears of a change before it is in force.

use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;

use super::Cluster;
use crate::topology::{ME, Save};
use crate::{Action, Millis, Primary, Routes, Slot, SlotSet};

/// How long a primary that has just started serves no one and casts no vote. That gives its peers
/// time to tell it that it has been replaced.
const START_DELAY: Millis = 2000;

/// The bounds of the time for which a primary stays down after a partition, for the same reason.
const REJOIN_DELAY: (Millis, Millis) = (500, 5000);

#[derive(Debug, Default)]
pub(super) struct Output {
    /// There has been an input since the consequences were last drawn.
    pub(super) unsettled: bool,
    /// This node's role, epoch or slots have changed, and every peer should hear of it now.
    pub(super) announce: bool,
    pub(super) flush: bool,
    pub(super) changed_shard: bool,
    /// Slots in which keys may be left over.
    pub(super) lost: SlotSet,
    pub(super) traffic: VecDeque<Action>,
    changes: VecDeque<Action>,
    // What the driver has been told.
    routes: Option<Arc<Routes>>,
    following: Option<Primary>,
    pub(super) pause: Option<Millis>,
}

impl Cluster {
    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        if self.output.changes.is_empty() && take(&mut self.output.unsettled) {
            self.settle();
        }
        if let Some(save) = self.topology.take_save() {
            return Some(Action::Save { fsync: save == Save::Durable });
        }
        self.output.changes.pop_front().or_else(|| self.output.traffic.pop_front())
    }

    /// The routes as of the last [`Action::Reroute`], which is among a node's first actions.
    pub fn routes(&self) -> Arc<Routes> {
        self.output.routes.clone().unwrap_or_else(|| Arc::new(self.topology.routes(self.up)))
    }

    fn settle(&mut self) {
        self.leave_demoted_primary();
        self.advance_manual_failover();
        self.advance_election();
        let flipped = self.update_status();
        if take(&mut self.output.announce) {
            self.pong_all(|_| true);
        }

        if self.topology[ME].is_primary() && self.output.following.take().is_some() {
            self.output.changes.push_back(Action::Follow(None));
        }
        if take(&mut self.output.flush) {
            self.output.changes.push_back(Action::Flush);
        }
        if self.topology.take_rearranged() || flipped {
            self.tell_routes();
            self.tell_primary();
        }
        self.tell_lost_slots();
        let pause = self.pause_limit();
        if std::mem::replace(&mut self.output.pause, pause) != pause {
            let action = pause.map_or(Action::Resume, |until| Action::Pause { until });
            self.output.changes.push_back(action);
        }
    }

    fn tell_routes(&mut self) {
        let routes = self.topology.routes(self.up);
        if self.output.routes.as_deref() != Some(&routes) {
            self.output.routes = Some(Arc::new(routes));
            self.output.changes.push_back(Action::Reroute);
        }
    }

    fn tell_primary(&mut self) {
        let primary = self.topology[ME].primary().map(|key| &self.topology[key]);
        let Some(node) = primary.filter(|node| node.has_address()) else { return };
        let primary = Primary {
            id: node.id,
            ip: node.endpoint.ip.clone(),
            tcp_port: node.endpoint.tcp_port,
            tls_port: node.endpoint.tls_port,
            other_shard: false,
        };
        let other_shard = take(&mut self.output.changed_shard);
        if other_shard || self.output.following.as_ref() != Some(&primary) {
            self.output.following = Some(primary.clone());
            self.output.changes.push_back(Action::Follow(Some(Primary { other_shard, ..primary })));
        }
    }

    fn tell_lost_slots(&mut self) {
        let (lost, topology) = (take(&mut self.output.lost), &self.topology);
        let foreign = |slot: &Slot| {
            topology.owner(*slot).is_some_and(|owner| owner != ME) && !topology.is_importing(*slot)
        };
        let lost: SlotSet = lost.iter().filter(foreign).collect();
        if topology[ME].is_primary() && !lost.is_empty() {
            self.output.changes.push_back(Action::DropKeys(lost));
        }
    }

    /// Whether this node is a primary whose view may still be that of before its restart.
    pub(super) fn just_started(&self) -> bool {
        self.topology[ME].is_primary() && !self.up && self.since(self.started) < START_DELAY
    }

    /// Decides whether the cluster is up, and tells whether that has changed.
    fn update_status(&mut self) -> bool {
        if self.just_started() {
            return false;
        }
        let census = self.topology.census();
        let minority = census.online < census.majority();
        let uncovered = self.settings.require_full_coverage && census.covered < Slot::COUNT;
        if minority {
            self.in_minority = Some(self.now);
        }
        let delay = self.settings.node_timeout.clamp(REJOIN_DELAY.0, REJOIN_DELAY.1);
        let rejoining = !self.up
            && self.topology[ME].is_primary()
            && self.in_minority.is_some_and(|then| self.since(then) < delay);
        let up = !(minority || uncovered || rejoining);
        if up == self.up {
            return false;
        }
        self.up = up;
        if up {
            tracing::info!("the cluster is up");
        } else if minority {
            tracing::warn!(
                "the cluster is down: this node cannot reach a majority of the primaries"
            );
        } else {
            tracing::warn!("the cluster is down: some slots have no working primary");
        }
        true
    }
}
