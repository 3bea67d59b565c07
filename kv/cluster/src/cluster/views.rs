//! What the commands that only read can see.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::ops::RangeInclusive;

use super::Cluster;
use crate::file::Line;
use crate::topology::{Key, ME, Node};
use crate::{
    Audience, Direction, Endpoint, Epoch, Health, LinkId, Millis, NodeId, Refusal, ShardId, Slot,
    SlotSet,
};

impl Cluster {
    /// `CLUSTER MYID`
    pub fn my_id(&self) -> NodeId {
        self.topology[ME].id
    }

    /// `CLUSTER MYSHARDID`
    pub fn my_shard_id(&self) -> ShardId {
        self.topology[ME].shard
    }

    /// The latest epoch that this node has seen.
    pub fn current_epoch(&self) -> Epoch {
        self.topology.current_epoch()
    }

    /// The latest epoch in which this node has voted.
    pub fn last_vote_epoch(&self) -> Epoch {
        self.topology.last_vote()
    }

    /// This node.
    pub fn myself(&self) -> NodeView<'_> {
        self.view(ME)
    }

    /// The node with this name.
    pub fn node(&self, id: NodeId) -> Option<NodeView<'_>> {
        self.topology.find(id).map(|key| self.view(key))
    }

    /// All known nodes, including this one and those in a handshake.
    pub fn nodes(&self) -> impl Iterator<Item = NodeView<'_>> {
        self.topology.iter().map(|(key, _)| self.view(key))
    }

    /// `CLUSTER NODES`
    pub fn nodes_text(&self, client: Audience) -> String {
        self.nodes().map(|node| node.line(client) + "\n").collect()
    }

    /// `CLUSTER REPLICAS`
    pub fn replica_lines(&self, id: NodeId, client: Audience) -> Result<Vec<String>, Refusal> {
        match self.view(self.known(id)?) {
            node if node.is_replica() => Err(Refusal::NotAPrimary),
            node => Ok(node.replicas().map(|replica| replica.line(client)).collect()),
        }
    }

    /// For `CLUSTER SLOTS`: each run of slots with its owner, in order.
    pub fn slot_ranges(&self) -> Vec<(RangeInclusive<Slot>, NodeView<'_>)> {
        let runs = self.topology.runs().into_iter();
        runs.map(|(first, last, key)| (first..=last, self.view(key))).collect()
    }

    /// For `CLUSTER SHARDS`.
    pub fn shards(&self) -> Vec<ShardView<'_>> {
        let mut shards = BTreeMap::new();
        for node in self.nodes().filter(|node| !node.in_handshake()) {
            let id = node.shard_id();
            let shard = shards.entry(id).or_insert(ShardView {
                id,
                slots: SlotSet::new(),
                nodes: Vec::new(),
            });
            shard.slots = shard.slots.union(node.slots());
            shard.nodes.push(node);
        }
        shards.into_values().collect()
    }

    /// `CLUSTER LINKS`
    pub fn links(&self) -> Vec<LinkView> {
        let both = self.topology.others().flat_map(|(_, node)| {
            let outbound = node.contact.outbound.map(|outbound| outbound.link);
            [(node.id, Direction::To, outbound), (node.id, Direction::From, node.contact.inbound)]
        });
        both.filter_map(|(node, direction, link)| {
            let link = self.links.get(link?)?;
            Some(LinkView { link: link.id, direction, node, created: link.created })
        })
        .collect()
    }

    /// `CLUSTER COUNT-FAILURE-REPORTS`
    pub fn count_failure_reports(&self, id: NodeId) -> Result<usize, Refusal> {
        Ok(self.reporters(self.known(id)?).count())
    }

    /// `CLUSTER INFO`, with CR LF after each field.
    pub fn info(&self) -> String {
        let with = |health| self.nodes().filter(move |node| node.health() == health);
        let slots = |health| with(health).map(|node| node.slots().len()).sum::<usize>();
        let voters = |health| with(health).filter(|node| !node.slots().is_empty()).count();
        let counts = [
            ("slots_assigned", self.nodes().map(|node| node.slots().len()).sum()),
            ("slots_ok", slots(Health::Online)),
            ("slots_pfail", slots(Health::Suspected)),
            ("slots_fail", slots(Health::Failed)),
            ("nodes_pfail", with(Health::Suspected).count()),
            ("nodes_fail", with(Health::Failed).count()),
            ("voting_nodes_pfail", voters(Health::Suspected)),
            ("voting_nodes_fail", voters(Health::Failed)),
            ("known_nodes", self.topology.len()),
            ("size", self.topology.census().voters),
        ];
        let mut text = format!("cluster_state:{}\r\n", if self.up { "ok" } else { "fail" });
        for (name, count) in counts {
            let _ = write!(text, "cluster_{name}:{count}\r\n");
        }
        let (current, mine) = (self.current_epoch(), self.myself().config_epoch());
        let _ = write!(
            text,
            "cluster_current_epoch:{current}\r\ncluster_my_epoch:{mine}\r\n{}",
            self.stats
        );
        text
    }

    fn view(&self, key: Key) -> NodeView<'_> {
        NodeView { cluster: self, key }
    }
}

/// One link to or from a known node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkView {
    /// Its name.
    pub link: LinkId,
    /// Which end opened it.
    pub direction: Direction,
    /// The peer.
    pub node: NodeId,
    /// When it was made.
    pub created: Millis,
}

/// A primary and its replicas.
#[derive(Debug, Clone)]
pub struct ShardView<'a> {
    /// Its name.
    pub id: ShardId,
    /// Its slots.
    pub slots: SlotSet,
    /// Its members.
    pub nodes: Vec<NodeView<'a>>,
}

/// What is known about one node.
#[derive(Clone, Copy)]
pub struct NodeView<'a> {
    cluster: &'a Cluster,
    key: Key,
}

impl<'a> NodeView<'a> {
    /// Its name.
    pub fn id(self) -> NodeId {
        self.node().id
    }

    /// Its shard's name.
    pub fn shard_id(self) -> ShardId {
        self.node().shard
    }

    /// Whether it is this node.
    pub fn is_myself(self) -> bool {
        self.key == ME
    }

    /// Whether it is a replica.
    pub fn is_replica(self) -> bool {
        self.node().is_replica()
    }

    /// Whether its name is still unknown.
    pub fn in_handshake(self) -> bool {
        self.node().in_handshake()
    }

    /// The node that it replicates.
    pub fn primary(self) -> Option<NodeView<'a>> {
        self.node().primary().map(|key| self.cluster.view(key))
    }

    /// Its replicas, by name.
    pub fn replicas(self) -> impl Iterator<Item = NodeView<'a>> {
        self.node().replicas.iter().map(move |key| self.cluster.view(*key))
    }

    /// Its slots.
    pub fn slots(self) -> &'a SlotSet {
        &self.node().slots
    }

    /// Its addresses.
    pub fn endpoint(self) -> &'a Endpoint {
        &self.node().endpoint
    }

    /// Its name for people, or nothing.
    pub fn human_nodename(self) -> &'a str {
        &self.node().nodename
    }

    /// Its availability zone, or nothing.
    pub fn availability_zone(self) -> &'a str {
        &self.node().zone
    }

    /// The epoch of its shard's claim to its slots.
    pub fn config_epoch(self) -> Epoch {
        self.primary().unwrap_or(self).node().epoch
    }

    /// Its replication offset. `CLUSTER SLOTS` leaves out a replica that has failed or is at 0.
    pub fn repl_offset(self) -> u64 {
        if self.is_myself() { self.cluster.local.repl_offset } else { self.node().contact.offset }
    }

    /// Whether it answers.
    pub fn health(self) -> Health {
        self.node().health
    }

    /// Its `health` in `CLUSTER SHARDS`: `online`, `loading` or `fail`.
    pub fn health_text(self) -> &'static str {
        match self.health() {
            Health::Failed => "fail",
            _ if self.is_replica() && self.repl_offset() == 0 => "loading",
            _ => "online",
        }
    }

    /// Its line of `CLUSTER NODES`, without the line end.
    pub fn line(self, client: Audience) -> String {
        Line { topology: &self.cluster.topology, key: self.key, client: Some(client) }.to_string()
    }

    fn node(self) -> &'a Node {
        &self.cluster.topology[self.key]
    }
}

impl fmt::Debug for NodeView<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.line(Audience::default()))
    }
}
