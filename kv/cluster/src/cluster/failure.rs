//! Noticing that a node is gone, and that it is back.
//!
//! A node that leaves a ping unanswered for the node timeout is suspected, and gossip reports that.
//! Once a majority of the primaries report it, it has failed, and a `FAIL` message tells everyone.

use super::Cluster;
use crate::topology::{Key, ME, Node, Role, Stage};
use crate::wire::{Body, Kind};
use crate::{Health, Millis, NodeId};

/// For how many node timeouts a report counts.
const REPORT_LIFETIME: u64 = 2;

/// For how many node timeouts a failed primary that answers again leaves its replicas to replace it.
const FAILOVER_WINDOW: u64 = 2;

/// Among how many nodes the extra ping of each second picks the one that was heard of least recently.
const PING_CANDIDATES: usize = 5;

/// How often a replica is asked who its primary is, while that node is unknown.
const INQUIRY_INTERVAL: Millis = 1000;

impl Cluster {
    /// Pings the nodes that are due, and suspects those that are overdue.
    pub(super) fn watch_peers(&mut self) {
        let (mut due, mut overdue) = (Vec::new(), Vec::new());
        self.suspects.clear();
        for (key, node) in self.topology.others() {
            if node.in_handshake() {
                continue;
            }
            let late = |sent: Millis| {
                self.since(sent.max(node.contact.heard)) > self.settings.node_timeout
            };
            match (node.contact.ping_sent, node.health) {
                (None, _) if self.ping_is_due(node) => due.push(key),
                (Some(sent), Health::Online) if late(sent) => overdue.push(key),
                _ => {}
            }
            if node.health == Health::Suspected {
                self.suspects.push(key);
            }
        }
        for &key in &overdue {
            tracing::debug!("node {} does not answer", self.topology[key].id);
            self.topology.set_health(key, Health::Suspected);
            self.suspects.push(key);
        }
        overdue.into_iter().for_each(|key| self.judge(key));
        due.into_iter().for_each(|key| self.ping(key, Kind::PING));
    }

    fn ping_is_due(&self, node: &Node) -> bool {
        let interval = match self.settings.ping_interval {
            0 => self.settings.node_timeout / 2,
            interval => interval,
        };
        let silence = self.since(node.contact.pong_received);
        silence > interval || (node.role == Role::Replica(None) && silence > INQUIRY_INTERVAL)
    }

    pub(super) fn ping_someone(&mut self) {
        if self.switches.disable_random_ping {
            return;
        }
        let idle = |_, node: &Node| node.link().is_some() && node.contact.ping_sent.is_none();
        let candidates = self.topology.draw(PING_CANDIDATES, &mut self.rng, idle).into_iter();
        if let Some(key) = candidates.min_by_key(|key| self.topology[*key].contact.pong_received) {
            self.ping(key, Kind::PING);
        }
    }

    /// A node has answered on this node's link to it.
    pub(super) fn on_answer(&mut self, key: Key) {
        self.reach_stage(key, Stage::Answered);
        let contact = self.topology.contact(key);
        (contact.ping_sent, contact.pong_received) = (None, self.now);
        let node = &self.topology[key];
        if node.has_failed() {
            let window = self.settings.timeouts(FAILOVER_WINDOW);
            if node.votes() && self.since(node.contact.failed_at) <= window {
                return;
            }
            tracing::info!("node {} is back", node.id);
        }
        self.topology.set_health(key, Health::Online);
    }

    pub(super) fn on_report(&mut self, subject: Key, reporter: Key) {
        if self.topology[reporter].votes()
            && !self.topology[subject].has_failed()
            && self.reports.add(subject, reporter, self.now, self.reports_valid_from())
        {
            self.judge(subject);
        }
    }

    /// Drops old reports, and counts the rest again, since the majority may have become smaller.
    pub(super) fn review_reports(&mut self) {
        self.reports.expire(self.reports_valid_from());
        self.suspects.clone().into_iter().for_each(|key| self.judge(key));
    }

    pub(super) fn reporters(&self, subject: Key) -> impl Iterator<Item = Key> {
        let all = self.reports.reporters(subject, self.reports_valid_from());
        all.filter(|reporter| self.topology[*reporter].votes())
    }

    fn reports_valid_from(&self) -> Millis {
        self.now.saturating_sub(self.settings.timeouts(REPORT_LIFETIME))
    }

    fn judge(&mut self, key: Key) {
        let own = usize::from(self.topology[ME].votes());
        if self.topology[key].health == Health::Suspected
            && self.reporters(key).count() + own >= self.topology.census().majority()
        {
            let id = self.topology[key].id;
            tracing::warn!("node {id} has failed: a majority of the primaries cannot reach it");
            self.declare_failed(key);
        }
    }

    pub(super) fn declare_failed(&mut self, key: Key) {
        self.mark_failed(key);
        self.broadcast(Body::Fail(self.topology[key].id));
    }

    pub(super) fn on_fail(&mut self, sender: Key, id: NodeId) {
        if let Some(key) = self.peer(id).filter(|key| !self.topology[*key].has_failed()) {
            tracing::warn!("node {id} has failed, says node {}", self.topology[sender].id);
            self.mark_failed(key);
        }
    }

    fn mark_failed(&mut self, key: Key) {
        self.topology.set_health(key, Health::Failed);
        self.topology.contact(key).failed_at = self.now;
    }
}
