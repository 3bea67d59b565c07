//! The state machine.
#![allow(unused)]
use crate::*;
use bytes::Bytes;
use std::net::IpAddr;
use std::sync::Arc;
/// How often `tick` is called.
pub const TICK: Millis = 100;
/// How many of a message's first bytes tell its length.
pub const PREFIX_LEN: usize = 14;
/// The field of a replica's snapshot that holds `open_slots`.
pub const OPEN_SLOTS_FIELD: &str = "cluster-slot-states";
/// The length of the whole message that starts with these bytes. Never allocate by it.
pub fn message_len(prefix: &[u8; PREFIX_LEN]) -> Result<usize, Malformed> {
    todo!()
}
/// One node's view of the cluster.
#[derive(Debug)]
pub struct Cluster {}
impl Cluster {
    /// A new node, alone. Its name comes from the seed, which must be random.
    pub fn new(settings: Settings, seed: u64, now: Millis) -> Self {
        todo!()
    }
    /// A node as its file describes it. An empty file gives a new node.
    pub fn restore(
        file: &[u8],
        settings: Settings,
        seed: u64,
        now: Millis,
    ) -> Result<Self, DamagedFile> {
        todo!()
    }
    /// Applies changed settings.
    pub fn configure(&mut self, settings: Settings) {
        todo!()
    }
    /// The contents of `nodes.conf`.
    pub fn nodes_conf(&self) -> String {
        todo!()
    }
    /// Lets time pass.
    pub fn tick(&mut self, now: Millis) {
        todo!()
    }
    /// A peer has connected.
    pub fn accepted(
        &mut self,
        peer_ip: IpAddr,
        local_ip: IpAddr,
        now: Millis,
    ) -> Result<LinkId, Refusal> {
        todo!()
    }
    /// A `Connect` has succeeded.
    pub fn connected(&mut self, link: LinkId, local_ip: IpAddr, now: Millis) {
        todo!()
    }
    /// A link has broken, or could not be opened.
    pub fn closed(&mut self, link: LinkId, now: Millis) {
        todo!()
    }
    /// The driver has closed a link because of `cluster-link-sendbuf-limit`.
    pub fn overflowed(&mut self, link: LinkId, now: Millis) {
        todo!()
    }
    /// One whole message has arrived.
    pub fn receive(&mut self, link: LinkId, message: Bytes, now: Millis) {
        todo!()
    }
    /// Tells the state of the server's data.
    pub fn observe(&mut self, local: Local) {
        todo!()
    }
    /// Writes have stopped at this offset, as `Pause` asked.
    pub fn paused(&mut self, offset: u64, now: Millis) {
        todo!()
    }
    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        todo!()
    }
    /// The routes as of the last `Reroute`. The first actions of a new or restored node include one.
    pub fn routes(&self) -> Arc<Routes> {
        todo!()
    }
    /// `CLUSTER MEET`. The caller parses the address and checks the ports.
    pub fn meet(
        &mut self,
        ip: IpAddr,
        port: u16,
        bus_port: u16,
        now: Millis,
    ) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER FORGET`
    pub fn forget(&mut self, id: NodeId, now: Millis) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER REPLICATE`, with `None` for `NO ONE`.
    pub fn replicate(&mut self, primary: Option<NodeId>, now: Millis) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER ADDSLOTS` and `ADDSLOTSRANGE`. It stops reading at the first refusal.
    pub fn add_slots(
        &mut self,
        slots: impl IntoIterator<Item = Slot>,
        now: Millis,
    ) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER DELSLOTS` and `DELSLOTSRANGE`
    pub fn del_slots(
        &mut self,
        slots: impl IntoIterator<Item = Slot>,
        now: Millis,
    ) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER FLUSHSLOTS`
    pub fn flush_slots(&mut self, now: Millis) -> Result<(), Refusal> {
        todo!()
    }
    /// Whether `set_slot` would succeed.
    pub fn check_set_slot(
        &self,
        slot: Slot,
        change: SetSlot,
        slot_has_keys: bool,
        origin: Origin,
    ) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER SETSLOT`. It checks again.
    pub fn set_slot(
        &mut self,
        slot: Slot,
        change: SetSlot,
        slot_has_keys: bool,
        origin: Origin,
        now: Millis,
    ) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER FAILOVER`. It does nothing if `replica_id` names another node.
    pub fn failover(
        &mut self,
        how: Failover,
        replica_id: Option<NodeId>,
        now: Millis,
    ) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER RESET`
    pub fn reset(&mut self, how: Reset, now: Millis) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER BUMPEPOCH`: whether the epoch rose, and what it is now.
    pub fn bump_epoch(&mut self, now: Millis) -> (bool, Epoch) {
        todo!()
    }
    /// `CLUSTER SET-CONFIG-EPOCH`
    pub fn set_config_epoch(&mut self, epoch: Epoch, now: Millis) -> Result<(), Refusal> {
        todo!()
    }
    /// `CLUSTER SAVECONFIG`
    pub fn save_config(&mut self) {
        todo!()
    }
    /// Passes on a `PUBLISH` or an `SPUBLISH`.
    pub fn publish(
        &mut self,
        channel: &[u8],
        message: &[u8],
        sharded: bool,
    ) -> Result<(), Refusal> {
        todo!()
    }
    /// After loading: takes the unassigned slots among those with keys, and drops the keys of other nodes' slots.
    pub fn claim_slots_with_keys(&mut self, with_keys: &SlotSet, now: Millis) {
        todo!()
    }
    /// Chooses the replica to take over at shutdown, among those that have acknowledged everything.
    pub fn successor(&self, caught_up: impl IntoIterator<Item = NodeId>) -> Option<NodeId> {
        todo!()
    }
    /// The moving slots, for the field `OPEN_SLOTS_FIELD` of a replica's snapshot.
    pub fn open_slots(&self) -> Option<String> {
        todo!()
    }
    /// Takes over the moving slots from the primary's snapshot.
    pub fn load_open_slots(&mut self, field: &[u8], now: Millis) -> Result<(), Malformed> {
        todo!()
    }
    /// The switches of `DEBUG`.
    pub fn switches(&mut self) -> &mut Switches {
        todo!()
    }
    /// `DEBUG CLUSTERLINK KILL`, in one direction.
    pub fn kill_link(
        &mut self,
        id: NodeId,
        direction: Direction,
        now: Millis,
    ) -> Result<(), Refusal> {
        todo!()
    }
    /// `CONFIG RESETSTAT`
    pub fn reset_stats(&mut self) {
        todo!()
    }
    /// `CLUSTER NODES`
    pub fn nodes_text(&self, client: Audience) -> String {
        todo!()
    }
    /// `CLUSTER REPLICAS`
    pub fn replica_lines(&self, id: NodeId, client: Audience) -> Result<Vec<String>, Refusal> {
        todo!()
    }
    /// `CLUSTER INFO`, with CR LF after each field.
    pub fn info(&self) -> String {
        todo!()
    }
    /// `CLUSTER LINKS`
    pub fn links(&self) -> Vec<LinkView> {
        todo!()
    }
    /// `CLUSTER COUNT-FAILURE-REPORTS`
    pub fn count_failure_reports(&self, id: NodeId) -> Result<usize, Refusal> {
        todo!()
    }
    /// `CLUSTER MYID`
    pub fn my_id(&self) -> NodeId {
        todo!()
    }
    /// `CLUSTER MYSHARDID`
    pub fn my_shard_id(&self) -> ShardId {
        todo!()
    }
    /// The latest epoch that this node has seen.
    pub fn current_epoch(&self) -> Epoch {
        todo!()
    }
    /// This node.
    pub fn myself(&self) -> NodeView<'_> {
        todo!()
    }
    /// The node with this name.
    pub fn node(&self, id: NodeId) -> Option<NodeView<'_>> {
        todo!()
    }
    /// All known nodes.
    pub fn nodes(&self) -> impl Iterator<Item = NodeView<'_>> {
        std::iter::empty()
    }
    /// For `CLUSTER SLOTS`: each run of slots with its owner, in order.
    pub fn slot_ranges(&self) -> Vec<(std::ops::RangeInclusive<Slot>, NodeView<'_>)> {
        todo!()
    }
    /// For `CLUSTER SHARDS`.
    pub fn shards(&self) -> Vec<ShardView<'_>> {
        todo!()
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
/// Whether a node answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    /// It does.
    Online,
    /// It does not answer this node: `fail?`.
    Suspected,
    /// A majority of the primaries cannot reach it: `fail`.
    Failed,
}
/// What is known about one node.
#[derive(Debug, Clone, Copy)]
pub struct NodeView<'a>(&'a Cluster);
impl<'a> NodeView<'a> {
    /// Its name.
    pub fn id(self) -> NodeId {
        todo!()
    }
    /// Its shard's name.
    pub fn shard_id(self) -> ShardId {
        todo!()
    }
    /// Whether it is this node.
    pub fn is_myself(self) -> bool {
        todo!()
    }
    /// Whether it is a replica.
    pub fn is_replica(self) -> bool {
        todo!()
    }
    /// Whether its name is still unknown.
    pub fn in_handshake(self) -> bool {
        todo!()
    }
    /// The node that it replicates.
    pub fn primary(self) -> Option<NodeView<'a>> {
        todo!()
    }
    /// Its replicas, by name.
    pub fn replicas(self) -> impl Iterator<Item = NodeView<'a>> {
        std::iter::empty()
    }
    /// Its slots.
    pub fn slots(self) -> &'a SlotSet {
        todo!()
    }
    /// Its addresses.
    pub fn endpoint(self) -> &'a Endpoint {
        todo!()
    }
    /// Its name for people, or nothing.
    pub fn human_nodename(self) -> &'a str {
        todo!()
    }
    /// Its availability zone, or nothing.
    pub fn availability_zone(self) -> &'a str {
        todo!()
    }
    /// The epoch of its shard's claim to its slots.
    pub fn config_epoch(self) -> Epoch {
        todo!()
    }
    /// Its replication offset.
    pub fn repl_offset(self) -> u64 {
        todo!()
    }
    /// Whether it answers.
    pub fn health(self) -> Health {
        todo!()
    }
    /// Its `health` in `CLUSTER SHARDS`: `online`, `loading` or `fail`.
    pub fn health_text(self) -> &'static str {
        todo!()
    }
    /// Its line of `CLUSTER NODES`, without the line end.
    pub fn line(self, client: Audience) -> String {
        todo!()
    }
}
