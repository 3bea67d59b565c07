//! What the state machine asks its driver to do.

use bytes::Bytes;

use crate::{LinkId, Millis, NodeId, SlotSet};

/// One step for the driver. Each must be finished before the next one starts, except that
/// `Connect` only has to be started, and `Send` only queued.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// Replace the file with [`nodes_conf`](crate::Cluster::nodes_conf).
    Save {
        /// Whether it must survive a power cut, because it holds a new vote, epoch, role or slot.
        fsync: bool,
    },
    /// [`routes`](crate::Cluster::routes) has changed. Put it in force on all cores.
    Reroute,
    /// Open a connection, and report the outcome with [`connected`](crate::Cluster::connected) or
    /// [`closed`](crate::Cluster::closed). Nothing is sent on it before that.
    Connect {
        /// The name of the new link.
        link: LinkId,
        /// An IP address, or a hostname if the node announces one in its place.
        ip: String,
        /// The port of the node's bus.
        port: u16,
    },
    /// Write a message. The copies of a broadcast share their memory.
    Send {
        /// Where to write it.
        link: LinkId,
        /// The whole message.
        message: Bytes,
    },
    /// Close a connection, or stop opening it. There is no need to report that it has closed.
    Close(LinkId),
    /// Replicate this primary, or stop replicating.
    ///
    /// `None` comes before the `Reroute` that makes this node a primary, and `Some` after the one
    /// that makes it a replica. So clients and a primary never write at the same time.
    Follow(Option<Primary>),
    /// Hold back all writes for a manual failover, and then call [`paused`](crate::Cluster::paused).
    /// The replication offset must stand still until `Resume`: no expiry, and no pings to replicas.
    Pause {
        /// When the pause may end even if no `Resume` has come.
        until: Millis,
    },
    /// End the pause.
    Resume,
    /// Delete any keys in these slots, which belong to other nodes. Only a primary is asked to.
    DropKeys(SlotSet),
    /// Delete all keys, because this replica has left its shard.
    Flush,
    /// Deliver a message that was published on another node.
    Published {
        /// The channel's name.
        channel: Bytes,
        /// The payload.
        message: Bytes,
        /// Whether it came from `SPUBLISH`.
        sharded: bool,
    },
}

/// The primary to replicate.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Primary {
    /// Its name.
    pub id: NodeId,
    /// An IP address, or a hostname if the node announces one in its place.
    pub ip: String,
    /// Its plain port, or 0.
    pub tcp_port: u16,
    /// Its TLS port, or 0.
    pub tls_port: u16,
    /// Whether this node has moved to another shard, so that its history is of no use.
    pub other_shard: bool,
}
