//! Who is in the cluster, who replicates whom, and who owns each slot: all that `nodes.conf` holds.
//!
//! It decides nothing. It keeps these true, and notes what each change makes necessary:
//!
//! 1. A node's `slots` are exactly those whose entry in `owners` names it, and only primaries have any.
//! 2. A node's `replicas` are exactly those whose role names it.
//! 3. No key of a removed node remains.
//! 4. The current epoch is at least every node's epoch.

mod node;
mod slots;

use std::collections::{BTreeMap, HashMap};
use std::ops::Index;
use std::sync::{Arc, OnceLock};

pub use node::Health;
pub(crate) use node::{Contact, Key, Node, Outbound, Role, Stage};
use slab::Slab;
pub(crate) use slots::Census;

use crate::limits::MAX_NODES;
use crate::wire::Flags;
use crate::{Endpoint, Epoch, NodeId, ShardId, Slot, SlotSet, Transfer};

/// How urgently the file has to be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Save {
    /// Gossip would bring the change back if it were lost.
    Plain,
    Durable,
}

#[derive(Debug)]
pub(crate) struct Topology {
    nodes: Slab<Node>,
    by_id: HashMap<NodeId, Key>,
    /// Every key, in the order that the last draw left them in.
    deck: Vec<Key>,
    owners: Vec<Option<Key>>,
    /// Slots that their owner no longer claims. They stay its own until any other node does.
    released: SlotSet,
    transfers: BTreeMap<Slot, Transfer<Key>>,
    current_epoch: Epoch,
    last_vote: Epoch,
    census: OnceLock<Census>,
    save: Option<Save>,
    rearranged: bool,
}

/// This node, which is the first in its table.
pub(crate) const ME: Key = Key::MIN;

impl Topology {
    pub(crate) fn new(myself: Node) -> Self {
        let mut topology = Self {
            nodes: Slab::new(),
            by_id: HashMap::new(),
            deck: Vec::new(),
            owners: vec![None; Slot::COUNT],
            released: SlotSet::new(),
            transfers: BTreeMap::new(),
            current_epoch: Epoch(0),
            last_vote: Epoch(0),
            census: OnceLock::new(),
            save: Some(Save::Durable),
            rearranged: true,
        };
        topology.insert(myself);
        topology
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn find(&self, id: NodeId) -> Option<Key> {
        self.by_id.get(&id).copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Key, &Node)> {
        self.nodes.iter().map(|(at, node)| (Key(at as u16), node))
    }

    /// All nodes but this one.
    pub(crate) fn others(&self) -> impl Iterator<Item = (Key, &Node)> {
        self.iter().skip(1)
    }

    /// Up to `count` different nodes that are `wanted`, at random.
    pub(crate) fn draw(
        &mut self,
        count: usize,
        rng: &mut fastrand::Rng,
        wanted: impl Fn(Key, &Node) -> bool,
    ) -> Vec<Key> {
        let mut hand = Vec::with_capacity(count);
        let len = self.deck.len();
        // The bound keeps a draw cheap when few nodes qualify.
        for at in 0..len.min(count * 3) {
            if hand.len() == count {
                break;
            }
            self.deck.swap(at, rng.usize(at..len));
            let key = self.deck[at];
            if key != ME && wanted(key, &self[key]) {
                hand.push(key);
            }
        }
        hand
    }

    /// The node's primary, or the node itself if it has none.
    pub(crate) fn lead(&self, key: Key) -> Key {
        self[key].primary().unwrap_or(key)
    }

    pub(crate) fn same_shard(&self, a: Key, b: Key) -> bool {
        self[a].shard == self[b].shard
    }

    pub(crate) fn contact(&mut self, key: Key) -> &mut Contact {
        &mut self.node_mut(key).contact
    }

    /// Adds a node without slots or a primary, unless the table is full or has its name.
    pub(crate) fn insert(&mut self, node: Node) -> Option<Key> {
        if self.len() >= MAX_NODES || self.by_id.contains_key(&node.id) {
            return None;
        }
        if !node.in_handshake() {
            self.must_save(Save::Plain);
        }
        let id = node.id;
        let key = Key(self.nodes.insert(node) as u16);
        self.by_id.insert(id, key);
        self.deck.push(key);
        Some(key)
    }

    pub(crate) fn remove(&mut self, key: Key) {
        if !self[key].in_handshake() {
            self.set_role(key, Role::Unknown);
            for replica in self[key].replicas.clone() {
                self.set_role(replica, Role::Replica(None));
            }
            self.transfers.retain(|_, transfer| *transfer.partner() != key);
            self.rearrange(Save::Plain);
        }
        let node = self.nodes.remove(key.0.into());
        self.by_id.remove(&node.id);
        self.deck.retain(|other| *other != key);
    }

    /// Gives a node that has no primary a name that no other has.
    pub(crate) fn rename(&mut self, key: Key, id: NodeId) {
        let old = std::mem::replace(&mut self.node_mut(key).id, id);
        self.by_id.remove(&old);
        self.by_id.insert(id, key);
        self.must_save(Save::Plain);
    }

    /// A node that stops being a primary loses its slots, and a replica joins its primary's shard.
    pub(crate) fn set_role(&mut self, key: Key, role: Role) {
        if self[key].role == role {
            return;
        }
        if let Some(old) = self[key].primary() {
            let old = self.node_mut(old);
            old.replicas.retain(|replica| *replica != key);
            old.expects_replicas &= !old.replicas.is_empty();
        }
        let node = self.node_mut(key);
        node.expects_replicas = role == Role::Primary && key != ME && node.primary().is_some();
        node.role = role;
        if role != Role::Primary {
            self.assign(&self[key].slots.clone(), None);
        }
        if let Role::Replica(Some(primary)) = role {
            let at = self[primary].replicas.partition_point(|other| self[*other].id < self[key].id);
            self.node_mut(primary).replicas.insert(at, key);
            self.node_mut(primary).expects_replicas = true;
            self.node_mut(key).shard = self[primary].shard;
        }
        if key == ME { self.rearrange(Save::Durable) } else { self.must_save(Save::Plain) }
    }

    /// Moves a node and its replicas to a shard.
    pub(crate) fn set_shard(&mut self, key: Key, shard: ShardId) {
        if self[key].shard != shard {
            for member in self[key].replicas.clone().into_iter().chain([key]) {
                self.node_mut(member).shard = shard;
            }
            self.must_save(Save::Plain);
        }
    }

    pub(crate) fn set_health(&mut self, key: Key, health: Health) {
        let old = std::mem::replace(&mut self.node_mut(key).health, health);
        if old != health {
            self.census.take();
            // A suspicion means nothing after a restart, and a partition raises many at once.
            if old == Health::Failed || health == Health::Failed {
                self.must_save(Save::Plain);
            }
        }
    }

    pub(crate) fn set_endpoint(&mut self, key: Key, endpoint: Endpoint) {
        if *self[key].endpoint != endpoint {
            self.node_mut(key).endpoint = Arc::new(endpoint);
            self.rearrange(Save::Plain);
        }
    }

    pub(crate) fn set_names(&mut self, key: Key, nodename: &str, zone: &str) {
        let node = self.node_mut(key);
        if (&*node.nodename, &*node.zone) != (nodename, zone) {
            (node.nodename, node.zone) = (nodename.into(), zone.into());
            self.must_save(Save::Plain);
        }
    }

    pub(crate) fn set_flags(&mut self, key: Key, flags: Flags) {
        let old = std::mem::replace(&mut self.node_mut(key).flags, flags);
        if old.has(Flags::NO_FAILOVER) != flags.has(Flags::NO_FAILOVER) {
            self.must_save(Save::Plain);
        }
    }

    pub(crate) fn current_epoch(&self) -> Epoch {
        self.current_epoch
    }

    pub(crate) fn last_vote(&self) -> Epoch {
        self.last_vote
    }

    /// Moves the current epoch forward to this one.
    pub(crate) fn see_epoch(&mut self, epoch: Epoch) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.must_save(Save::Durable);
        }
    }

    /// Starts a new epoch, if there is one left.
    pub(crate) fn next_epoch(&mut self) -> Option<Epoch> {
        self.current_epoch.next().inspect(|epoch| self.see_epoch(*epoch))
    }

    /// Moves a node's epoch forward, and tells whether this one was later.
    pub(crate) fn raise_epoch(&mut self, key: Key, epoch: Epoch) -> bool {
        let later = epoch > self[key].epoch;
        if later {
            self.node_mut(key).epoch = epoch;
            self.see_epoch(epoch);
            self.must_save(Save::Durable);
        }
        later
    }

    pub(crate) fn record_vote(&mut self, epoch: Epoch) {
        self.last_vote = epoch;
        self.must_save(Save::Durable);
    }

    /// Sets all epochs to 0. No other node may be known.
    pub(crate) fn rewind_epochs(&mut self) {
        (self.current_epoch, self.last_vote, self.node_mut(ME).epoch) = Default::default();
        self.must_save(Save::Durable);
    }

    pub(crate) fn must_save(&mut self, save: Save) {
        self.save = self.save.max(Some(save));
    }

    pub(crate) fn take_save(&mut self) -> Option<Save> {
        self.save.take()
    }

    /// Whether the routes may have changed since the last call.
    pub(crate) fn take_rearranged(&mut self) -> bool {
        std::mem::take(&mut self.rearranged)
    }

    fn rearrange(&mut self, save: Save) {
        self.rearranged = true;
        self.must_save(save);
    }

    fn node_mut(&mut self, key: Key) -> &mut Node {
        &mut self.nodes[key.0.into()]
    }
}

impl Index<Key> for Topology {
    type Output = Node;

    fn index(&self, key: Key) -> &Node {
        &self.nodes[key.0.into()]
    }
}
