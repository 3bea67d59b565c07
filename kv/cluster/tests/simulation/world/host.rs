//! One machine: a node, its disk, and as much of a server as the protocol can see.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use rdma_kv_cluster::{
    Action, Cluster, Epoch, LinkId, Local, Millis, NodeId, Primary, PrimaryLink, Routes, Settings,
    SlotSet,
};

/// One version of `nodes.conf`.
#[derive(Clone, Default)]
pub(super) struct File {
    text: String,
    pub(super) current_epoch: Epoch,
    /// The latest so far. It can fall when a replica moves to another shard.
    pub(super) config_epoch: Epoch,
    pub(super) last_vote: Epoch,
}

pub(crate) struct Host {
    pub(crate) address: IpAddr,
    pub(crate) settings: Settings,
    pub(crate) node: Option<Cluster>,
    /// Whether its file's text is kept, so that it can restart. In a large cluster that is slow.
    pub(crate) has_disk: bool,
    pub(crate) local: Local,
    pub(crate) routes: Arc<Routes>,
    pub(crate) following: Option<Primary>,
    pub(crate) paused: bool,
    pub(crate) dropped: SlotSet,
    pub(crate) flushes: usize,
    pub(crate) published: Vec<(Bytes, Bytes, bool)>,
    pub(super) id: Option<NodeId>,
    /// How often it has stopped. A connection belongs to one life.
    pub(super) life: u32,
    pub(super) powered: bool,
    /// Each link's end of its connection, or `None` while it is being opened.
    pub(super) links: BTreeMap<LinkId, Option<usize>>,
    /// The epoch in which it last asked for votes.
    pub(super) candidacy: Option<Epoch>,
    pub(super) synced: File,
    unsynced: Option<File>,
}

impl Host {
    pub(super) fn new(address: IpAddr, settings: Settings) -> Self {
        Self {
            address,
            settings,
            node: None,
            has_disk: true,
            local: Local::default(),
            routes: Arc::default(),
            following: None,
            paused: false,
            dropped: SlotSet::new(),
            flushes: 0,
            published: Vec::new(),
            id: None,
            life: 0,
            powered: true,
            links: BTreeMap::new(),
            candidacy: None,
            synced: File::default(),
            unsynced: None,
        }
    }

    pub(super) fn start(&mut self, seed: u64, now: Millis) {
        assert!(self.has_disk && self.node.is_none());
        let file = &self.unsynced.as_ref().unwrap_or(&self.synced).text;
        let node = Cluster::restore(file.as_bytes(), self.settings.clone(), seed, now);
        self.node = Some(node.unwrap_or_else(|damage| panic!("{damage} in\n{file}")));
        self.powered = true;
    }

    pub(super) fn stop(&mut self) {
        self.life += 1;
        self.links.clear();
        self.local = Local::default();
        self.routes = Arc::default();
        (self.node, self.following, self.candidacy, self.paused) = (None, None, None, false);
    }

    pub(super) fn lose_power(&mut self) {
        (self.powered, self.unsynced) = (false, None);
    }

    /// A primary takes a write if it may. A replica catches up, if it can see its primary's offset.
    pub(super) fn work(&mut self, primary_offset: Option<u64>, now: Millis) {
        let (local, routes) = (&mut self.local, &self.routes);
        if let Some(offset) = primary_offset {
            local.repl_offset = offset;
            local.primary_link = PrimaryLink::Up { last_interaction: now };
        } else if let PrimaryLink::Up { .. } = local.primary_link {
            local.primary_link = PrimaryLink::Down { since: now };
        }
        if !self.paused
            && routes.shard_slots().iter().next().is_some_and(|slot| routes.serves(slot))
        {
            assert!(self.following.is_none(), "a node takes writes while it replicates");
            local.repl_offset += 1;
        }
    }

    pub(super) fn perform(&mut self, action: Action, now: Millis) {
        let node = self.node.as_mut().expect("only a running node acts");
        match action {
            Action::Save { fsync } => {
                self.id = Some(node.my_id());
                let file = File {
                    text: if self.has_disk { node.nodes_conf() } else { String::new() },
                    current_epoch: node.current_epoch(),
                    config_epoch: node.myself().config_epoch().max(self.synced.config_epoch),
                    last_vote: node.last_vote_epoch(),
                };
                match fsync {
                    true => (self.synced, self.unsynced) = (file, None),
                    false => self.unsynced = Some(file),
                }
            }
            Action::Follow(primary) => {
                assert!(self.routes.is_replica(), "Follow came on the wrong side of Reroute");
                if primary.as_ref().is_some_and(|primary| primary.other_shard) {
                    self.local = Local::default();
                }
                self.following = primary;
            }
            Action::Pause { .. } => {
                self.paused = true;
                node.paused(self.local.repl_offset, now);
            }
            Action::Resume => self.paused = false,
            Action::DropKeys(slots) => self.dropped = self.dropped.union(&slots),
            Action::Flush => self.flushes += 1,
            Action::Published { channel, message, sharded } => {
                self.published.push((channel, message, sharded))
            }
            other => unreachable!("the world performs {other:?}"),
        }
    }
}
