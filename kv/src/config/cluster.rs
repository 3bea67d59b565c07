//! The settings of a node of a cluster.

use std::io;
use std::path::PathBuf;

use rdma_kv_cluster::{BUS_PORT_OFFSET, Settings};

use super::values::Reason;
use super::{Config, Transport};

#[derive(Clone, Debug)]
pub(crate) struct Cluster {
    pub(crate) is_on: bool,
    pub(crate) file: PathBuf,
    /// Whether the node goes down while it cannot write that file.
    pub(crate) must_save: bool,
    pub(crate) naming: Naming,
    pub(crate) reads_when_down: bool,
    pub(crate) shard_channels_when_down: bool,
    /// The most bytes that may wait for one link of the bus, or 0 for the default.
    pub(crate) send_limit: usize,
    /// Whether commands are counted by their slots.
    pub(crate) counts_slots: bool,
    /// Whether a replica moves its link to RDMA if its primary offers that.
    pub(crate) syncs_by_rdma: bool,
    /// Where the bus listens. It is fixed at the start, even if `port` changes later.
    pub(crate) bus_port: u16,
    pub(super) databases: usize,
    /// All but those that [`Config::bus_settings`] fills in.
    pub(super) protocol: Settings,
}

/// How nodes are named to clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Naming {
    Ip,
    Hostname,
    /// Clients are to use the host that they already know.
    Nothing,
}

impl Default for Cluster {
    fn default() -> Self {
        Self {
            is_on: false,
            file: "nodes.conf".into(),
            must_save: true,
            naming: Naming::Ip,
            reads_when_down: false,
            shard_channels_when_down: true,
            send_limit: 0,
            counts_slots: false,
            syncs_by_rdma: true,
            bus_port: 0,
            databases: 1,
            protocol: Settings::default(),
        }
    }
}

impl Config {
    /// As `HELLO` and `INFO` name it.
    pub(crate) fn mode(&self) -> &'static str {
        if self.cluster.is_on { "cluster" } else { "standalone" }
    }

    /// What the cluster's state machine goes by.
    pub(crate) fn bus_settings(&self) -> Settings {
        let protocol = &self.cluster.protocol;
        Settings {
            tcp_port: self.port,
            tls_port: self.tls.port,
            bus_port: self.cluster.bus_port.max(protocol.bus_port),
            tls_cluster: self.tls.cluster,
            availability_zone: self.zone.clone(),
            repl_ping_period_secs: self.repl_ping_period,
            ..protocol.clone()
        }
    }

    /// Fills in what a node derives from its settings, or says why it cannot start with them.
    pub(crate) fn settle_cluster(&mut self) -> io::Result<()> {
        if !self.cluster.is_on {
            return Ok(());
        }
        let invalid = |reason: Reason| io::Error::new(io::ErrorKind::InvalidInput, reason);
        if self.primary.is_some() {
            return Err(invalid(
                "replicaof is not allowed in cluster mode (use CLUSTER REPLICATE)".into(),
            ));
        }
        self.check_cluster().map_err(|(name, reason)| invalid(format!("{name}: {reason}")))?;
        self.cluster.bus_port = self.bus_settings().listening_bus_port().ok_or_else(|| {
            let most = u16::MAX - BUS_PORT_OFFSET;
            invalid(format!(
                "the bus's port is {BUS_PORT_OFFSET} above the clients', so that must be at most \
                 {most} (or set cluster-port)"
            ))
        })?;
        self.store.databases = self.cluster.databases;
        Ok(())
    }

    /// Fails with a setting that a node cannot work with.
    pub(super) fn check_cluster(&self) -> Result<(), (&'static str, Reason)> {
        let (name, port) =
            if self.tls.cluster { ("tls-port", self.tls.port) } else { ("port", self.port) };
        match self.repl_transport {
            _ if !self.cluster.is_on => Ok(()),
            _ if port == 0 => Err((name, "a node of a cluster is known by this port".into())),
            Transport::Unix | Transport::Shm => {
                Err(("repl-transport", "a node of a cluster needs tcp or rdma".into()))
            }
            _ => rdma_kv_cluster::check_zone(&self.zone)
                .map_err(|error| ("availability-zone", error.to_string())),
        }
    }
}
