//! The state machine. Each module below adds the rules of one part of the protocol.

mod claims;
mod commands;
mod election;
mod failure;
mod gossip;
mod links;
mod manual;
mod meeting;
mod migration;
mod output;
mod receive;
mod resharding;
mod send;
#[cfg(test)]
mod tests;
mod views;

use std::collections::BTreeMap;

use election::Election;
use links::Links;
use manual::Manual;
use output::Output;
pub use resharding::OPEN_SLOTS_FIELD;
pub use views::{LinkView, NodeView, ShardView};

use crate::endpoint::first_set;
use crate::forgotten::Forgotten;
use crate::reports::Reports;
use crate::stats::Stats;
use crate::text::{check_hostname, check_ip, check_nodename, check_zone, or_empty};
use crate::topology::{Key, ME, Node, Role, Topology};
use crate::wire::Flags;
use crate::{DamagedFile, Endpoint, Local, Millis, NodeId, Settings, Switches, file};

/// How often the driver calls [`Cluster::tick`].
pub const TICK: Millis = 100;

/// One node's view of the cluster, and its side of the protocol.
///
/// Every input takes the time, which must never go back. After each input, call
/// [`poll_action`](Self::poll_action) until it returns `None`.
#[derive(Debug)]
pub struct Cluster {
    settings: Settings,
    switches: Switches,
    local: Local,
    rng: fastrand::Rng,
    now: Millis,
    started: Millis,
    ticks: u64,
    topology: Topology,
    links: Links,
    reports: Reports,
    forgotten: Forgotten,
    /// The nodes that were under suspicion at the last tick. Every heartbeat names them all.
    suspects: Vec<Key>,
    /// Since when each primary that should have a replica has had none.
    orphans: BTreeMap<NodeId, Millis>,
    election: Election,
    manual: Manual,
    /// Whether `cluster_state` is `ok`.
    up: bool,
    /// When this node last could not reach a majority of the primaries.
    in_minority: Option<Millis>,
    output: Output,
    stats: Stats,
}

impl Cluster {
    /// A new node, alone. Its name comes from the seed, which must be random.
    pub fn new(settings: Settings, seed: u64, now: Millis) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (id, shard) = (NodeId::random(&mut rng), NodeId::random(&mut rng));
        let myself = Node { role: Role::Primary, ..Node::new(id, shard, Endpoint::default(), now) };
        Self::start(Topology::new(myself), settings, rng, now)
    }

    /// A node as its `nodes.conf` describes it. An empty file gives a new node.
    pub fn restore(
        file: &[u8],
        settings: Settings,
        seed: u64,
        now: Millis,
    ) -> Result<Self, DamagedFile> {
        if file.is_empty() {
            return Ok(Self::new(settings, seed, now));
        }
        let topology = file::read(file, settings.tls_cluster, now)?;
        Ok(Self::start(topology, settings, fastrand::Rng::with_seed(seed), now))
    }

    fn start(topology: Topology, settings: Settings, rng: fastrand::Rng, now: Millis) -> Self {
        let mut cluster = Self {
            settings: Settings::default(),
            switches: Switches::default(),
            local: Local::default(),
            rng,
            now,
            started: now,
            ticks: 0,
            topology,
            links: Links::default(),
            reports: Reports::default(),
            forgotten: Forgotten::default(),
            suspects: Vec::new(),
            orphans: BTreeMap::new(),
            election: Election::Idle,
            manual: Manual::Idle,
            up: false,
            in_minority: None,
            output: Output::default(),
            stats: Stats::default(),
        };
        cluster.configure(settings);
        cluster
    }

    /// Applies changed settings.
    pub fn configure(&mut self, mut settings: Settings) {
        settings.announce_ip = or_empty(&settings.announce_ip, check_ip).to_owned();
        let announced = !settings.announce_ip.is_empty() || !self.settings.announce_ip.is_empty();
        let bus_port = settings.listening_bus_port().unwrap_or(0);
        let endpoint = Endpoint {
            ip: if announced { &settings.announce_ip } else { &self.topology[ME].endpoint.ip }
                .clone(),
            tcp_port: first_set(settings.announce_port, settings.tcp_port),
            tls_port: first_set(settings.announce_tls_port, settings.tls_port),
            bus_port: first_set(settings.announce_bus_port, bus_port),
            hostname: or_empty(&settings.hostname, check_hostname).to_owned(),
            client_ipv4: settings.announce_client_ipv4,
            client_ipv6: settings.announce_client_ipv6,
            client_tcp_port: settings.announce_client_port,
            client_tls_port: settings.announce_client_tls_port,
        };
        self.topology.set_endpoint(ME, endpoint);
        let nodename = or_empty(&settings.human_nodename, check_nodename);
        self.topology.set_names(ME, nodename, or_empty(&settings.availability_zone, check_zone));
        let flags = Flags::ABILITIES.with(Flags::NO_FAILOVER, settings.replica_no_failover);
        self.topology.set_flags(ME, flags);
        self.settings = settings;
        self.advance(self.now);
    }

    /// The contents of `nodes.conf`, in Valkey's format.
    pub fn nodes_conf(&self) -> String {
        file::write(&self.topology)
    }

    /// Tells the state of the server's data. Call it before ticks, messages and commands.
    pub fn observe(&mut self, local: Local) {
        self.local = local;
    }

    /// Lets time pass. Call it every [`TICK`] milliseconds.
    pub fn tick(&mut self, now: Millis) {
        self.advance(now);
        self.ticks += 1;
        self.tend_links();
        self.watch_peers();
        if self.ticks.is_multiple_of(1000 / TICK) {
            self.ping_someone();
            self.review_reports();
            self.close_silent_strangers();
            self.forgotten.expire(now);
        }
        self.repeat_paused_offset();
        self.consider_migration();
    }

    /// The switches of `DEBUG`.
    pub fn switches(&mut self) -> &mut Switches {
        &mut self.switches
    }

    /// `CONFIG RESETSTAT`
    pub fn reset_stats(&mut self) {
        self.stats = Stats::default();
    }

    /// Every input starts here.
    fn advance(&mut self, now: Millis) {
        self.now = self.now.max(now);
        self.output.unsettled = true;
    }

    fn since(&self, then: Millis) -> Millis {
        self.now.saturating_sub(then)
    }

    /// Removes a node and all that refers to it.
    fn remove_node(&mut self, key: Key) {
        self.close_outbound(key);
        self.close_inbound(key);
        if !self.topology[key].in_handshake() {
            self.reports.forget(key);
            self.suspects.retain(|suspect| *suspect != key);
        }
        self.topology.remove(key);
    }
}
