//! What must hold at every moment, and what must hold in the end.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rdma_kv_cluster::{Cluster, Epoch, Health, NodeId, message_len};

use super::{Host, World};

// The referee reads messages for itself, so that it shares no mistake with the crate.
const LIGHT: u16 = 0x8000;
const VOTE_REQUEST: u16 = 5;
const VOTE: u16 = 6;

#[derive(Default)]
pub(crate) struct Referee {
    pub(crate) winners: BTreeMap<Epoch, NodeId>,
    /// Whether the operator takes over without votes. A shard then has two primaries, and each
    /// can vote for another candidate, so an epoch may have two winners until they break the tie.
    pub(crate) takeovers: bool,
    pub(crate) messages: u64,
    pub(crate) bytes: u64,
    votes: BTreeSet<(NodeId, Epoch)>,
}

impl Referee {
    /// Checks a message against its sender's disk, and tells whether it is a vote.
    pub(super) fn on_send(&mut self, host: &mut Host, message: &[u8]) -> bool {
        assert_eq!(message_len(message.first_chunk().unwrap()), Ok(message.len()));
        self.messages += 1;
        self.bytes += message.len() as u64;
        let kind = u16::from_be_bytes([message[12], message[13]]);
        if kind & LIGHT != 0 {
            return false;
        }
        let epoch_at = |at: usize| Epoch(u64::from_be_bytes(*message[at..].first_chunk().unwrap()));
        let (current, config, disk) = (epoch_at(16), epoch_at(24), &host.synced);
        assert!(current <= disk.current_epoch, "epoch {current} is sent before it is saved");
        assert!(config <= disk.config_epoch, "config epoch {config} is sent before it is saved");
        if kind == VOTE {
            assert!(
                current <= disk.last_vote,
                "a vote in epoch {current} is sent before it is saved"
            );
            let voter = host.id.unwrap();
            assert!(self.votes.insert((voter, current)), "{voter} votes twice in epoch {current}");
        } else if kind == VOTE_REQUEST {
            host.candidacy = Some(current);
        }
        kind == VOTE
    }

    pub(super) fn on_reroute(&mut self, host: &mut Host) {
        let node = host.node.as_ref().unwrap();
        let routes = node.routes();
        let epoch = node.myself().config_epoch();
        if host.routes.is_replica() && !routes.is_replica() && host.candidacy == Some(epoch) {
            assert!(epoch <= host.synced.config_epoch, "a node serves before its win is saved");
            let rival = self.winners.insert(epoch, node.my_id());
            assert!(rival.is_none() || self.takeovers, "epoch {epoch} has two winners");
        }
        host.routes = routes;
    }
}

impl World {
    /// Whether each running node is up, and sees every other as that one sees itself.
    pub(crate) fn agreement(&self) -> Result<(), String> {
        let truth: HashMap<_, _> =
            self.running().map(|(_, node)| (node.my_id(), node.myself())).collect();
        let mut epochs = BTreeSet::new();
        for (host, node) in self.running() {
            let me = node.myself();
            require(host.routes.is_up() && !host.paused, "it does not serve", node)?;
            let primary = me.primary().map(|primary| primary.id());
            require(
                host.following.as_ref().map(|it| it.id) == primary,
                "it follows another node",
                node,
            )?;
            let leads = |id| truth.get(&id).is_some_and(|primary| !primary.is_replica());
            require(primary.is_none_or(leads), "it follows no running primary", node)?;
            require(
                me.is_replica() || epochs.insert(me.config_epoch()),
                "its epoch is shared",
                node,
            )?;
        }
        for (_, node) in self.running() {
            let mut known = 0;
            for seen in node.nodes() {
                let Some(real) = truth.get(&seen.id()) else {
                    require(seen.health() == Health::Failed, "it has not noticed a failure", node)?;
                    continue;
                };
                known += 1;
                let same = seen.health() == Health::Online
                    && seen.slots() == real.slots()
                    && seen.shard_id() == real.shard_id()
                    && seen.config_epoch() == real.config_epoch()
                    && seen.primary().map(|it| it.id()) == real.primary().map(|it| it.id());
                if !same {
                    return Err(format!("{} sees\n{seen:?}, which is\n{real:?}", node.my_id()));
                }
            }
            require(known == truth.len(), "it does not know every node", node)?;
        }
        Ok(())
    }
}

fn require(holds: bool, otherwise: &str, node: &Cluster) -> Result<(), String> {
    if holds {
        return Ok(());
    }
    let view: Vec<_> = node.nodes().take(12).collect();
    Err(format!("{otherwise}: {view:#?}"))
}
