//! Replica migration: a spare replica moves to a primary that has lost all of its own.

use super::Cluster;
use crate::topology::{ME, Node};
use crate::{Health, Millis};

/// How long a primary goes without replicas first. After a failover, its shard's need time to follow it.
const ORPHAN_DELAY: Millis = 5000;

impl Cluster {
    pub(super) fn consider_migration(&mut self) {
        let known = std::mem::take(&mut self.orphans);
        let Some(primary) = self.topology[ME].primary() else { return };
        let replicas = self.topology[primary].replicas.iter();
        let online = replicas.filter(|key| self.topology[**key].health == Health::Online).count();
        let spare = online > self.settings.migration_barrier.max(1);
        if !(spare && self.up && self.settings.allow_replica_migration) {
            return;
        }

        let mut target = None;
        for (key, node) in self.topology.others() {
            let wanting = node.votes() && node.expects_replicas && !node.has_failed();
            if wanting && self.working_replicas(node).next().is_none() {
                let since = known.get(&node.id).copied().unwrap_or(self.now);
                self.orphans.insert(node.id, since);
                target = target.or((self.since(since) > ORPHAN_DELAY).then_some(key));
            }
        }
        if let Some(target) = target.filter(|_| self.is_first_to_move()) {
            self.follow(target);
        }
    }

    /// Whether this replica has the least name among those of the primaries with the most.
    /// All replicas work that out alike, so that only one moves.
    fn is_first_to_move(&self) -> bool {
        let primaries =
            self.topology.others().filter(|(_, node)| node.is_primary() && !node.has_failed());
        let firsts = primaries.filter_map(|(_, node)| {
            let count = self.working_replicas(node).count();
            Some((std::cmp::Reverse(count), self.working_replicas(node).next()?.id))
        });
        firsts.min().is_some_and(|(_, id)| id == self.topology[ME].id)
    }

    fn working_replicas(&self, primary: &Node) -> impl Iterator<Item = &Node> {
        primary.replicas.iter().map(|key| &self.topology[*key]).filter(|node| !node.has_failed())
    }
}
