//! Cluster mode.

use rdma_kv_cluster::{check_hostname, check_ip, check_nodename};
use rdma_kv_store::DATABASES;

use super::{Access, Setting, Takes, number, switch};
use crate::config::{Naming, values};

const INT_MAX: i64 = i32::MAX as i64;

const NAMINGS: &[(&str, Naming)] =
    &[("ip", Naming::Ip), ("hostname", Naming::Hostname), ("unknown-endpoint", Naming::Nothing)];

const MUST_SAVE: &[(&str, bool)] = &[("sync", true), ("best-effort", false)];

/// The row of a text that a node announces, which has to pass `$check`.
macro_rules! announced {
    ($name:literal, $field:ident, $check:ident, $help:literal) => {
        Setting {
            name: $name,
            alias: None,
            takes: Takes::One("<text>"),
            help: $help,
            access: Access::Live,
            get: |config| config.cluster.protocol.$field.clone(),
            set: |config, text| {
                $check(text).map_err(|error| error.to_string())?;
                config.cluster.protocol.$field = text.into();
                Ok(())
            },
        }
    };
}

/// Likewise for an address.
macro_rules! address {
    ($name:literal, $field:ident, $error:literal, $help:literal) => {
        Setting {
            name: $name,
            alias: None,
            takes: Takes::One("<address>"),
            help: $help,
            access: Access::Live,
            get: |config| config.cluster.protocol.$field.iter().map(ToString::to_string).collect(),
            set: |config, text| {
                let address = (!text.is_empty()).then(|| text.parse()).transpose();
                config.cluster.protocol.$field = address.map_err(|_| $error)?;
                Ok(())
            },
        }
    };
}

#[rustfmt::skip]
pub(super) static SETTINGS: &[Setting] = &[
    fixed(switch!("cluster-enabled", cluster.is_on, "Be a node of a cluster. Default: no.")),
    Setting {
        name: "cluster-config-file",
        alias: None,
        takes: Takes::One("<path>"),
        help: "The file in which the node keeps its view of the cluster. Default: nodes.conf.",
        access: Access::Immutable,
        get: |config| config.cluster.file.display().to_string(),
        set: |config, text| {
            if text.is_empty() {
                return Err("cluster-config-file can't be empty".into());
            }
            config.cluster.file = text.into();
            Ok(())
        },
    },
    Setting {
        name: "cluster-config-save-behavior",
        alias: None,
        takes: Takes::One("sync|best-effort"),
        help: "With sync, the node is down while it cannot write that file. Default: sync.",
        access: Access::Live,
        get: |config| values::name_of(MUST_SAVE, config.cluster.must_save),
        set: |config, text| values::named(MUST_SAVE, text).map(|it| config.cluster.must_save = it),
    },
    fixed(number!("cluster-port", cluster.protocol.bus_port, integer(0..=65535),
        "The port of the bus, or 0 for 10000 above the clients' port. Default: 0.")),
    fixed(number!("cluster-databases", cluster.databases, integer(1..=DATABASES as i64),
        "The number of databases in cluster mode, from 1 to 16. Default: 1.")),
    number!("cluster-node-timeout", cluster.protocol.node_timeout, integer(0..=i64::MAX),
        "The milliseconds after which a silent node is suspected. Default: 15000."),
    number!("cluster-ping-interval", cluster.protocol.ping_interval, integer(0..=i64::MAX),
        "The most milliseconds between two pings of a node, or 0 for half of that. Default: 0."),
    number!("cluster-message-gossip-perc", cluster.protocol.gossip_percent, integer(1..=100),
        "The percentage of the nodes that each ping tells of. Default: 10."),
    number!("cluster-blacklist-ttl", cluster.protocol.blacklist_ttl_secs, integer(0..=i64::MAX),
        "The seconds for which a forgotten node is kept out. Default: 60."),
    number!("cluster-link-sendbuf-limit", cluster.send_limit, memory(0..=i64::MAX as usize),
        "Close a link of the bus that has more than this to send, or with 0 than 1gb. Default: 0."),
    switch!("cluster-require-full-coverage", cluster.protocol.require_full_coverage,
        "Whether the whole cluster is down while any slot has no working owner. Default: yes."),
    switch!("cluster-allow-reads-when-down", cluster.reads_when_down,
        "Serve reads of the node's own slots while the cluster is down. Default: no."),
    switch!("cluster-allow-pubsubshard-when-down", cluster.shard_channels_when_down,
        "Serve the node's own shard channels while the cluster is down. Default: yes."),
    number!("cluster-manual-failover-timeout", cluster.protocol.manual_failover_timeout,
        integer(1..=INT_MAX), "The milliseconds that CLUSTER FAILOVER may take. Default: 5000."),
    switch!("cluster-replica-no-failover" | "cluster-slave-no-failover",
        cluster.protocol.replica_no_failover, "Never take over unasked. Default: no."),
    number!("cluster-replica-validity-factor" | "cluster-slave-validity-factor",
        cluster.protocol.replica_validity_factor, integer(0..=INT_MAX),
        "Do not take over after this many node time-outs without a link, unless 0. Default: 10."),
    switch!("cluster-allow-replica-migration", cluster.protocol.allow_replica_migration,
        "Move to a primary that has no replica, or that has taken the last slot. Default: yes."),
    number!("cluster-migration-barrier", cluster.protocol.migration_barrier, integer(0..=INT_MAX),
        "How many replicas must stay behind for one to move. Default: 1."),
    switch!("cluster-rdma-replication", cluster.syncs_by_rdma,
        "Follow a primary over RDMA if both ends are rdma-kv and have it. Default: yes."),
    switch!("cluster-slot-stats-enabled", cluster.counts_slots,
        "Count time and bytes for each slot, for CLUSTER SLOT-STATS. Default: no."),
    Setting {
        name: "cluster-preferred-endpoint-type",
        alias: None,
        takes: Takes::One("ip|hostname|unknown-endpoint"),
        help: "How redirects and CLUSTER SLOTS name a node. Default: ip.",
        access: Access::Live,
        get: |config| values::name_of(NAMINGS, config.cluster.naming),
        set: |config, text| values::named(NAMINGS, text).map(|it| config.cluster.naming = it),
    },
    announced!("cluster-announce-ip", announce_ip, check_ip,
        "The address at which other nodes reach this one. Default: the one that they see."),
    announced!("cluster-announce-hostname", hostname, check_hostname,
        "The hostname that clients are told. Default: none."),
    announced!("cluster-announce-human-nodename", human_nodename, check_nodename,
        "A name for the logs of other nodes. Default: none."),
    number!("cluster-announce-port", cluster.protocol.announce_port, integer(0..=65535),
        "What to announce in place of port, unless 0. Default: 0."),
    number!("cluster-announce-tls-port", cluster.protocol.announce_tls_port, integer(0..=65535),
        "What to announce in place of tls-port, unless 0. Default: 0."),
    number!("cluster-announce-bus-port", cluster.protocol.announce_bus_port, integer(0..=65535),
        "What to announce in place of the bus's port, unless 0. Default: 0."),
    address!("cluster-announce-client-ipv4", announce_client_ipv4, "Invalid IPv4 address",
        "The address that only IPv4 clients are told. Default: none."),
    address!("cluster-announce-client-ipv6", announce_client_ipv6, "Invalid IPv6 address",
        "The address that only IPv6 clients are told. Default: none."),
    number!("cluster-announce-client-port", cluster.protocol.announce_client_port,
        integer(0..=65535), "The port that only clients are told, unless 0. Default: 0."),
    number!("cluster-announce-client-tls-port", cluster.protocol.announce_client_tls_port,
        integer(0..=65535), "The TLS port that only clients are told, unless 0. Default: 0."),
];

const fn fixed(setting: Setting) -> Setting {
    Setting { access: Access::Immutable, ..setting }
}
