//! How a replica replaces its failed primary, and how primaries vote.
//!
//! The replica starts a new epoch and asks every node for its vote. A primary votes at most once
//! in an epoch. With a majority, the replica claims its primary's slots under that epoch.

use std::collections::BTreeSet;

use super::Cluster;
use super::manual::Manual;
use crate::topology::{Key, ME, Node, Role};
use crate::wire::{Body, Flags, Header};
use crate::{Epoch, LinkId, Millis, NodeId, PrimaryLink, Slot};

/// The least time for which a candidate collects votes. It waits as long again before it retries.
const MIN_BALLOT: Millis = 2000;

/// The longest step by which candidates stagger their requests, so as not to split the vote.
const MAX_STEP: Millis = 500;

/// How much longer a replica without data waits.
const EMPTY_DELAY: Millis = 500;

#[derive(Debug)]
pub(super) enum Election {
    Idle,
    /// The primary has failed, and this replica's data is too old to replace it.
    Unfit,
    /// Better placed replicas go first, and the news of the failure reaches the voters.
    Waiting {
        since: Millis,
        jitter: Millis,
    },
    Asking {
        since: Millis,
        epoch: Epoch,
        votes: BTreeSet<NodeId>,
        /// Another candidate has asked for this epoch or a later one.
        contested: bool,
    },
}

impl Election {
    /// Another primary has this epoch, so a request for it or an earlier one is hopeless.
    pub(super) fn epoch_taken(&mut self, taken: Epoch) {
        if matches!(self, Self::Asking { epoch, .. } if *epoch <= taken) {
            *self = Self::Idle;
        }
    }
}

impl Cluster {
    pub(super) fn advance_election(&mut self) {
        let Some(primary) = self.topology[ME].primary() else { return };
        let ballot = self.settings.timeouts(2).max(MIN_BALLOT);
        // After a split vote, waiting for more votes only prolongs the outage.
        if let Election::Asking { since, contested, .. } = self.election
            && self.since(since) > if contested { ballot / 4 } else { ballot.saturating_mul(2) }
        {
            self.election = Election::Idle;
        }
        let manual = matches!(self.manual, Manual::Ready { .. });
        if !manual && !self.may_stand(primary) {
            return;
        }
        if matches!(self.election, Election::Idle | Election::Unfit) {
            let jitter = self.rng.u64(..=self.step());
            self.election = Election::Waiting { since: self.now, jitter };
            // The other replicas rank themselves by this one's offset.
            self.pong_all(|node| node.primary() == Some(primary));
        }
        match self.election {
            Election::Waiting { since, jitter }
                if manual || self.is_favourite() || self.since(since) >= jitter + self.delay() =>
            {
                self.ask_for_votes();
            }
            Election::Asking { since, epoch, ref votes, .. }
                if self.since(since) <= ballot && self.is_majority(votes) =>
            {
                tracing::info!("this node has won the election of epoch {epoch}");
                self.topology.raise_epoch(ME, epoch);
                self.replace_primary(primary);
            }
            _ => {}
        }
    }

    /// Whether this replica should replace its primary unasked. If not, it stops waiting for its turn.
    fn may_stand(&mut self, primary: Key) -> bool {
        let wanted = self.topology[primary].has_failed() && !self.settings.replica_no_failover;
        if wanted && self.data_is_fresh() {
            return true;
        }
        match (&self.election, wanted) {
            (Election::Asking { .. }, _) | (Election::Unfit, true) => {}
            (_, false) => self.election = Election::Idle,
            (_, true) => {
                tracing::warn!(
                    "this replica cannot replace its primary: it is loading, or its data is older \
                     than cluster-replica-validity-factor allows"
                );
                self.election = Election::Unfit;
            }
        }
        false
    }

    fn data_is_fresh(&self) -> bool {
        let settings = &self.settings;
        // Noticing the failure takes one node timeout, which is not held against the replica.
        let allowed = (settings.timeouts(settings.replica_validity_factor.saturating_add(1)))
            .saturating_add(settings.repl_ping_period_secs.saturating_mul(1000));
        let recent = match self.local.primary_link {
            PrimaryLink::NeverSynced => false,
            PrimaryLink::Up { last_interaction: then } | PrimaryLink::Down { since: then } => {
                self.since(then) <= allowed
            }
        };
        !self.local.is_loading && (recent || settings.replica_validity_factor == 0)
    }

    fn step(&self) -> Millis {
        (self.settings.node_timeout / 30).min(MAX_STEP)
    }

    fn delay(&self) -> Millis {
        let empty = if self.local.repl_offset == 0 { EMPTY_DELAY } else { 0 };
        self.step() * (1 + 2 * self.replica_rank() + self.shard_rank()) + empty
    }

    /// The other replicas of this node's primary.
    fn siblings(&self) -> impl Iterator<Item = &Node> {
        let replicas = self.topology[self.topology.lead(ME)].replicas.iter();
        replicas.filter(|key| **key != ME).map(|key| &self.topology[*key])
    }

    /// How many siblings have more data, or as much and a lesser name.
    fn replica_rank(&self) -> u64 {
        let (offset, id) = (self.local.repl_offset, self.topology[ME].id);
        let standing = self.siblings().filter(|node| !node.flags.has(Flags::NO_FAILOVER));
        standing.filter(|node| (node.contact.offset, id) > (offset, node.id)).count() as u64
    }

    /// How many shards with a lesser name need an election too.
    fn shard_rank(&self) -> u64 {
        let hopeless_after = match self.settings.replica_validity_factor {
            0 => Millis::MAX,
            factor => self.settings.timeouts(factor),
        };
        let failed = self.topology.others().map(|(_, node)| node).filter(|node| node.has_failed());
        failed
            .filter(|node| node.votes() && !node.replicas.is_empty())
            .filter(|node| self.since(node.contact.failed_at) <= hopeless_after)
            .filter(|node| node.shard < self.topology[ME].shard)
            .count() as u64
    }

    /// Whether no one can be ahead of this replica. Each sibling that knows of the failure has
    /// sent its final offset, so there is nothing to wait for.
    fn is_favourite(&self) -> bool {
        self.local.repl_offset != 0
            && self.siblings().all(|node| node.flags.has(Flags::PRIMARY_FAILED))
            && self.replica_rank() == 0
            && self.shard_rank() == 0
    }

    /// Whether voters should not wait to hear of the failure themselves.
    pub(super) fn may_force_vote(&self) -> bool {
        matches!(self.manual, Manual::Ready { .. }) || self.is_favourite()
    }

    fn ask_for_votes(&mut self) {
        let Some(epoch) = self.topology.next_epoch() else { return };
        tracing::info!("asking for votes in epoch {epoch}, to replace this node's primary");
        self.election =
            Election::Asking { since: self.now, epoch, votes: BTreeSet::new(), contested: false };
        self.broadcast(Body::VoteRequest);
    }

    pub(super) fn on_vote(&mut self, voter: Key, cast_in: Epoch) {
        if let Election::Asking { epoch, votes, .. } = &mut self.election
            && *epoch == cast_in
            && self.topology[voter].votes()
        {
            votes.insert(self.topology[voter].id);
        }
    }

    /// A voter that has been replaced since does not count, or its shard could count twice.
    fn is_majority(&self, votes: &BTreeSet<NodeId>) -> bool {
        let voters = votes.iter().filter_map(|id| self.peer(*id));
        let majority = self.topology.census().majority();
        votes.len() >= majority
            && voters.filter(|key| self.topology[*key].votes()).count() >= majority
    }

    /// Takes the primary's slots. This node must have its new epoch already.
    pub(super) fn replace_primary(&mut self, primary: Key) {
        let slots = self.topology[primary].slots.clone();
        self.topology.set_role(ME, Role::Primary);
        self.topology.assign(&slots, Some(ME));
        (self.election, self.manual) = (Election::Idle, Manual::Idle);
        // The old primary may have failed before it deleted the keys of a slot that it had lost.
        self.output.lost = Slot::all().collect();
        self.output.announce = true;
    }

    pub(super) fn on_vote_request(&mut self, link: LinkId, candidate: Key, request: &Header<'_>) {
        if let Election::Asking { epoch, contested, .. } = &mut self.election {
            *contested |= request.current_epoch >= *epoch;
        }
        if !self.topology[ME].votes() {
            return;
        }
        let (link, epoch) = (self.reply_link(candidate, link), request.current_epoch);
        let rival = self.topology.later_claimant(&request.slots, request.config_epoch);
        if let Some(owner) = rival {
            self.send_update(link, owner);
        }
        let outdated = rival.map(|_| "a later epoch claims its slots");
        match self.objection(candidate, request).or(outdated) {
            Some(reason) => {
                tracing::info!("no vote for node {} in epoch {epoch}: {reason}", request.sender)
            }
            None => {
                tracing::info!("voting for node {} in epoch {epoch}", request.sender);
                self.topology.record_vote(epoch);
                self.send(link, Body::Vote);
            }
        }
    }

    fn objection(&self, candidate: Key, request: &Header<'_>) -> Option<&'static str> {
        let primary = self.topology[candidate].primary().map(|key| &self.topology[key]);
        Some(match primary {
            _ if self.just_started() => "this node has only just started",
            _ if request.current_epoch < self.topology.current_epoch() => "a later epoch has begun",
            _ if request.current_epoch <= self.topology.last_vote() => {
                "this node has voted already"
            }
            None => "it is not a replica of a known primary",
            Some(primary) if !primary.has_failed() && !request.force_vote => "its primary is up",
            Some(_) => return None,
        })
    }
}
