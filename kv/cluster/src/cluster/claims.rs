//! Believing what nodes say about their roles and slots, and finding this node's place after that.
//!
//! A primary claims its slots in every heartbeat, with its epoch. The later epoch wins a slot.
//! Two nodes share two links, so a heartbeat can be older than one that was read before it.

use super::Cluster;
use super::election::Election;
use super::manual::Manual;
use crate::topology::{Key, ME, Role};
use crate::wire::Header;
use crate::{Epoch, LinkId, Local, NodeId, PrimaryLink, ShardId, SlotSet, Transfer};

impl Cluster {
    pub(super) fn on_primary_heartbeat(
        &mut self,
        link: LinkId,
        sender: Key,
        header: &Header<'_>,
        shard: Option<ShardId>,
    ) {
        let (epoch, slots) = (header.config_epoch, &*header.slots);
        let promoted = !self.topology[sender].is_primary();
        self.topology.set_role(sender, Role::Primary);
        if let Some(shard) = shard {
            self.topology.set_shard(sender, shard);
        }
        if promoted || !self.topology.agrees(sender, slots) {
            self.weigh_claim(sender, epoch, slots);
            let refused = slots.without(&self.topology[sender].slots);
            if let Some(owner) = self.topology.later_claimant(&refused, epoch) {
                self.send_update(self.reply_link(sender, link), owner);
            }
        }
        self.yield_empty_shard(sender, epoch);
        self.break_tie(sender, epoch);
    }

    pub(super) fn on_replica_heartbeat(
        &mut self,
        sender: Key,
        primary: NodeId,
        header: &Header<'_>,
        shard: Option<ShardId>,
    ) {
        let primary = self.member(primary);
        if let Some(primary) = primary
            && self.topology[sender].is_primary()
            && self.topology.same_shard(sender, primary)
            && !self.hand_over(sender, primary, header.config_epoch)
        {
            return;
        }
        self.topology.set_role(sender, Role::Replica(primary));
        // A replica speaks for its shard's name only where its primary has not been heard.
        let unheard =
            primary.filter(|key| *key != ME && self.topology[*key].shard == self.topology[*key].id);
        if let (Some(shard), Some(key)) =
            (shard, if primary.is_none() { Some(sender) } else { unheard })
        {
            self.topology.set_shard(key, shard);
        }
    }

    /// A primary says that it now replicates a node of its shard, whose own claim may still be on
    /// its way. Passing the slots on at once leaves no gap. Returns false if the news is stale.
    fn hand_over(&mut self, old: Key, new: Key, epoch: Epoch) -> bool {
        let slots = self.topology.claimed_by(old);
        if slots.is_empty() {
            return true;
        }
        let latest = self.topology[old].epoch.max(self.topology[self.topology.lead(new)].epoch);
        if epoch < latest || (new == ME && !self.topology[ME].is_primary()) {
            return false;
        }
        if new != ME {
            self.topology.set_role(new, Role::Primary);
            self.raise_epoch(new, epoch);
            self.topology.assign(&slots, Some(new));
            self.redirect_transfers(new);
        }
        true
    }

    pub(super) fn on_update(&mut self, owner: NodeId, epoch: Epoch, slots: &SlotSet) {
        if let Some(owner) = self.peer(owner)
            && self.raise_epoch(owner, epoch)
        {
            self.topology.set_role(owner, Role::Primary);
            self.weigh_claim(owner, epoch, slots);
        }
    }

    /// Notes a peer's epoch as a primary, and tells whether it is news.
    pub(super) fn raise_epoch(&mut self, key: Key, epoch: Epoch) -> bool {
        let raised = self.topology.raise_epoch(key, epoch);
        if raised {
            self.election.epoch_taken(epoch);
        }
        raised
    }

    fn weigh_claim(&mut self, claimant: Key, epoch: Epoch, slots: &SlotSet) {
        // What an old message leaves out may be what the claimant has gained since.
        let released = match epoch < self.topology[claimant].epoch {
            true => SlotSet::new(),
            false => self.topology.release_all_but(claimant, slots),
        };
        let contested = slots.without(&self.topology[claimant].slots);
        let wins = |slot: &_| {
            self.topology.claimant(*slot).is_none_or(|key| self.topology[key].epoch < epoch)
        };
        let won: SlotSet = contested.iter().filter(wins).collect();

        let lead = self.topology.lead(ME);
        let ours = won.intersects(&self.topology[lead].slots);
        let mine = won.intersection(&self.topology[ME].slots);
        self.topology.assign(&won, Some(claimant));
        self.end_transfers(&won, claimant);
        self.redirect_transfers(claimant);
        self.finish_imports(&released, claimant);

        let may_follow =
            self.settings.allow_replica_migration || self.topology.same_shard(ME, claimant);
        if ours && !self.topology[lead].votes() && may_follow {
            self.follow(claimant);
        } else if !mine.is_empty() {
            tracing::warn!("node {} has taken the slots {mine}", self.topology[claimant].id);
            self.output.lost = self.output.lost.union(&mine);
        }
    }

    /// Stops moving slots that have gone to a node for which the move makes no sense.
    fn end_transfers(&mut self, slots: &SlotSet, owner: Key) {
        for slot in slots.iter() {
            let source = match self.topology.transfer(slot) {
                None => continue,
                Some(Transfer::MigratingTo(_)) => ME,
                Some(Transfer::ImportingFrom(source)) => source,
            };
            if !self.topology.same_shard(source, owner) {
                self.topology.set_transfer(slot, None);
            }
        }
    }

    /// Lets a new primary take its predecessor's place at the other end of moving slots.
    fn redirect_transfers(&mut self, primary: Key) {
        let topology = &self.topology;
        let replaced = |old: Key| {
            let outranked =
                topology[old].is_replica() || topology[old].epoch < topology[primary].epoch;
            old != primary && topology.same_shard(old, primary) && outranked
        };
        let stale =
            topology.transfers().iter().filter(|(_, transfer)| replaced(*transfer.partner()));
        let fresh: Vec<_> =
            stale.map(|(slot, transfer)| (*slot, transfer.map(|_| primary))).collect();
        for (slot, transfer) in fresh {
            self.topology.set_transfer(slot, Some(transfer));
        }
    }

    /// Takes the slots that this node imports and that their source has let go of. The operator's
    /// last command may have reached only the source, which would leave them without an owner.
    fn finish_imports(&mut self, released: &SlotSet, source: Key) {
        let importing = Some(Transfer::ImportingFrom(source));
        let arrived: SlotSet =
            released.iter().filter(|slot| self.topology.transfer(*slot) == importing).collect();
        if self.topology[ME].is_primary() && !arrived.is_empty() {
            arrived.iter().for_each(|slot| self.topology.set_transfer(slot, None));
            self.topology.assign(&arrived, Some(ME));
            self.outrank_all();
        }
    }

    /// A failover in a shard without slots moves none, so only the epoch shows it.
    fn yield_empty_shard(&mut self, primary: Key, epoch: Epoch) {
        let lead = &self.topology[self.topology.lead(ME)];
        if self.topology.same_shard(ME, primary) && !lead.votes() && lead.epoch < epoch {
            self.follow(primary);
        }
    }

    /// No two primaries may keep the same epoch. The one with the lesser name takes a new one.
    fn break_tie(&mut self, other: Key, epoch: Epoch) {
        let me = &self.topology[ME];
        if me.is_primary() && me.epoch == epoch && me.id < self.topology[other].id {
            self.take_new_epoch();
        }
    }

    /// Makes this node's epoch the latest, without a vote. Tells whether it had to change.
    pub(super) fn outrank_all(&mut self) -> bool {
        self.output.announce = true;
        let epoch = self.topology[ME].epoch;
        (epoch == Epoch(0) || epoch < self.topology.current_epoch()) && self.take_new_epoch()
    }

    pub(super) fn take_new_epoch(&mut self) -> bool {
        let Some(epoch) = self.topology.next_epoch() else { return false };
        tracing::info!("this node's config epoch is now {epoch}");
        self.output.announce = true;
        self.topology.raise_epoch(ME, epoch)
    }

    /// Replicas do not form chains. If this node's primary has become a replica, it follows suit.
    pub(super) fn leave_demoted_primary(&mut self) {
        if let Some(primary) = self.topology[ME].primary()
            && let Some(next) = self.topology[primary].primary()
            && self.topology[next].is_primary()
        {
            self.follow(next);
        }
    }

    /// Makes this node a replica of a peer.
    pub(super) fn follow(&mut self, primary: Key) {
        tracing::info!("this node now replicates node {}", self.topology[primary].id);
        if !self.topology.same_shard(ME, primary) {
            self.topology.clear_transfers();
            self.output.changed_shard = true;
            self.local =
                Local { repl_offset: 0, primary_link: PrimaryLink::NeverSynced, ..self.local };
        }
        self.topology.set_role(ME, Role::Replica(Some(primary)));
        (self.election, self.manual) = (Election::Idle, Manual::Idle);
        self.output.announce = true;
    }
}
