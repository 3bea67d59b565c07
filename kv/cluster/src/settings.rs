//! What the operator has configured, and what the server knows about its own data.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::Millis;

/// How far the bus's port is from the clients' port, unless it is configured.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// The settings that concern the protocol, with Valkey's defaults.
///
/// A port of 0 and an empty text mean "not set". So does a text that fails its check, such as
/// [`check_hostname`](crate::check_hostname).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// `port`
    pub tcp_port: u16,
    /// `tls-port`
    pub tls_port: u16,
    /// `cluster-port`
    pub bus_port: u16,
    /// `tls-cluster`. It decides which of a node's two ports comes first in a message.
    pub tls_cluster: bool,
    /// `cluster-announce-ip`
    pub announce_ip: String,
    /// `cluster-announce-port`
    pub announce_port: u16,
    /// `cluster-announce-tls-port`
    pub announce_tls_port: u16,
    /// `cluster-announce-bus-port`
    pub announce_bus_port: u16,
    /// `cluster-announce-client-ipv4`
    pub announce_client_ipv4: Option<Ipv4Addr>,
    /// `cluster-announce-client-ipv6`
    pub announce_client_ipv6: Option<Ipv6Addr>,
    /// `cluster-announce-client-port`
    pub announce_client_port: u16,
    /// `cluster-announce-client-tls-port`
    pub announce_client_tls_port: u16,
    /// `cluster-announce-hostname`
    pub hostname: String,
    /// `cluster-announce-human-nodename`
    pub human_nodename: String,
    /// `availability-zone`
    pub availability_zone: String,
    /// `cluster-node-timeout`
    pub node_timeout: Millis,
    /// `cluster-ping-interval`. With 0, it is half of the node timeout.
    pub ping_interval: Millis,
    /// `cluster-message-gossip-perc`
    pub gossip_percent: u8,
    /// `cluster-blacklist-ttl`
    pub blacklist_ttl_secs: u64,
    /// `cluster-manual-failover-timeout`
    pub manual_failover_timeout: Millis,
    /// `cluster-require-full-coverage`
    pub require_full_coverage: bool,
    /// `cluster-replica-validity-factor`
    pub replica_validity_factor: u64,
    /// `repl-ping-replica-period`
    pub repl_ping_period_secs: u64,
    /// `cluster-migration-barrier`
    pub migration_barrier: usize,
    /// `cluster-allow-replica-migration`
    pub allow_replica_migration: bool,
    /// `cluster-replica-no-failover`
    pub replica_no_failover: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            tcp_port: 6379,
            tls_port: 0,
            bus_port: 0,
            tls_cluster: false,
            announce_ip: String::new(),
            announce_port: 0,
            announce_tls_port: 0,
            announce_bus_port: 0,
            announce_client_ipv4: None,
            announce_client_ipv6: None,
            announce_client_port: 0,
            announce_client_tls_port: 0,
            hostname: String::new(),
            human_nodename: String::new(),
            availability_zone: String::new(),
            node_timeout: 15_000,
            ping_interval: 0,
            gossip_percent: 10,
            blacklist_ttl_secs: 60,
            manual_failover_timeout: 5000,
            require_full_coverage: true,
            replica_validity_factor: 10,
            repl_ping_period_secs: 10,
            migration_barrier: 1,
            allow_replica_migration: true,
            replica_no_failover: false,
        }
    }
}

impl Settings {
    /// The port on which the bus listens, or `None` if the clients' port is too high to derive it.
    pub fn listening_bus_port(&self) -> Option<u16> {
        match self.bus_port {
            0 if self.tls_cluster => self.tls_port.checked_add(BUS_PORT_OFFSET),
            0 => self.tcp_port.checked_add(BUS_PORT_OFFSET),
            port => Some(port),
        }
    }

    /// A multiple of the node timeout.
    pub(crate) fn timeouts(&self, count: u64) -> Millis {
        self.node_timeout.saturating_mul(count)
    }

    /// How long a handshake may take.
    pub(crate) fn handshake_timeout(&self) -> Millis {
        self.node_timeout.max(1000)
    }
}

/// The state of the server's data, which the protocol cannot see for itself.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Local {
    /// How much of the replication stream a primary has produced, or a replica has applied.
    pub repl_offset: u64,
    /// A replica's connection to its primary.
    pub primary_link: PrimaryLink,
    /// Whether any database holds a key.
    pub has_keys: bool,
    /// Whether a snapshot is being loaded. A replica stands for no election meanwhile, unless forced.
    pub is_loading: bool,
}

/// The state of a replica's connection to its primary, which tells how old its data may be.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum PrimaryLink {
    /// It has not been in sync with this shard since it started.
    #[default]
    NeverSynced,
    /// It follows the primary's stream.
    Up {
        /// When the primary last sent anything.
        last_interaction: Millis,
    },
    /// It was in sync, and has lost the connection.
    Down {
        /// When that happened.
        since: Millis,
    },
}

/// The switches of `DEBUG`, with which tests provoke faults.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Switches {
    /// `DROP-CLUSTER-PACKET-FILTER`
    pub drop: DropFilter,
    /// `CLOSE-CLUSTER-LINK-ON-PACKET-DROP`
    pub close_link_on_drop: bool,
    /// `DISABLE-CLUSTER-RANDOM-PING`
    pub disable_random_ping: bool,
    /// `DISABLE-CLUSTER-RECONNECTION`
    pub disable_reconnection: bool,
}

/// Which incoming messages are thrown away.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum DropFilter {
    /// None of them.
    #[default]
    Nothing,
    /// Those whose type has this number.
    Type(u16),
    /// All of them.
    Everything,
}

impl DropFilter {
    /// Reads the argument of `DEBUG DROP-CLUSTER-PACKET-FILTER`: a type, -1 for none or -2 for all.
    pub fn from_code(code: i64) -> Self {
        match code {
            -2 => Self::Everything,
            _ => u16::try_from(code).map_or(Self::Nothing, Self::Type),
        }
    }
}
