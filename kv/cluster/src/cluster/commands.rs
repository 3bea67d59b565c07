//! The operator's commands about nodes and epochs. Each makes all its checks before any change.

use super::Cluster;
use super::election::Election;
use super::manual::Manual;
use crate::forgotten::Forgotten;
use crate::topology::{Key, ME, Role, Save};
use crate::{Epoch, Millis, NodeId, Refusal, Reset};

impl Cluster {
    /// `CLUSTER FORGET`. Gossip makes the other nodes forget it too.
    pub fn forget(&mut self, id: NodeId, now: Millis) -> Result<(), Refusal> {
        self.advance(now);
        match self.topology.find(id) {
            None if self.forgotten.contains(id, now) => Ok(()),
            None => Err(Refusal::UnknownNode(id)),
            Some(ME) => Err(Refusal::ForgetMyself),
            Some(key) if key == self.topology.lead(ME) => Err(Refusal::ForgetMyPrimary),
            Some(key) => {
                tracing::info!("forgetting node {id}");
                self.forgotten.add(id, self.settings.blacklist_ttl_secs, now);
                self.remove_node(key);
                Ok(())
            }
        }
    }

    /// `CLUSTER REPLICATE`, with `None` for `NO ONE`.
    pub fn replicate(&mut self, primary: Option<NodeId>, now: Millis) -> Result<(), Refusal> {
        self.advance(now);
        let me = &self.topology[ME];
        let Some(id) = primary else {
            if me.is_replica() {
                self.found_shard();
            }
            return Ok(());
        };
        let primary = self.known(id)?;
        if primary == ME {
            return Err(Refusal::ReplicateMyself);
        }
        if self.topology[primary].is_replica() {
            return Err(Refusal::ReplicateReplica);
        }
        if me.is_primary() && (me.votes() || self.local.has_keys) {
            return Err(Refusal::ReplicateNotEmpty);
        }
        if me.primary() != Some(primary) {
            self.topology.clear_transfers();
            self.follow(primary);
        }
        Ok(())
    }

    /// `CLUSTER RESET`
    pub fn reset(&mut self, how: Reset, now: Millis) -> Result<(), Refusal> {
        self.advance(now);
        if self.topology[ME].is_primary() && self.local.has_keys {
            return Err(Refusal::ResetWithKeys);
        }
        self.found_shard();
        self.topology.assign(&self.topology[ME].slots.clone(), None);
        for key in self.topology.others().map(|(key, _)| key).collect::<Vec<_>>() {
            self.remove_node(key);
        }
        self.forgotten = Forgotten::default();
        if how == Reset::Hard {
            self.topology.rewind_epochs();
            self.topology.rename(ME, NodeId::random(&mut self.rng));
        }
        tracing::info!("the cluster's state is reset, and this is node {}", self.topology[ME].id);
        Ok(())
    }

    /// Makes this node the primary of a new shard. A replica's data stays behind.
    fn found_shard(&mut self) {
        self.output.flush |= self.topology[ME].is_replica();
        self.topology.set_role(ME, Role::Primary);
        self.topology.set_shard(ME, NodeId::random(&mut self.rng));
        self.topology.clear_transfers();
        self.topology.must_save(Save::Durable);
        (self.election, self.manual) = (Election::Idle, Manual::Idle);
        self.output.announce = true;
    }

    /// `CLUSTER BUMPEPOCH`: whether the epoch rose, and what it is now.
    pub fn bump_epoch(&mut self, now: Millis) -> (bool, Epoch) {
        self.advance(now);
        (self.outrank_all(), self.topology[ME].epoch)
    }

    /// `CLUSTER SET-CONFIG-EPOCH`
    pub fn set_config_epoch(&mut self, epoch: Epoch, now: Millis) -> Result<(), Refusal> {
        self.advance(now);
        if self.topology.len() > 1 {
            return Err(Refusal::EpochWithPeers);
        }
        if self.topology[ME].epoch != Epoch(0) {
            return Err(Refusal::EpochAlreadySet);
        }
        self.topology.raise_epoch(ME, epoch);
        Ok(())
    }

    /// `CLUSTER SAVECONFIG`
    pub fn save_config(&mut self) {
        self.topology.must_save(Save::Durable);
    }

    /// The member that a command names.
    pub(super) fn known(&self, id: NodeId) -> Result<Key, Refusal> {
        self.member(id).ok_or(Refusal::UnknownNode(id))
    }
}
