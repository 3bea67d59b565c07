//! The bounds on everything that a peer can make this node keep.

/// The most nodes that one node knows. It is twice the largest cluster that Valkey is made for.
pub const MAX_NODES: usize = 4096;

/// The most handshakes at once, so that strangers cannot fill the table of nodes. A node that is
/// turned away repeats its `MEET`.
pub const MAX_HANDSHAKES: usize = 1024;

/// The most accepted links whose peer is not a known node. Each known node has one more link in
/// each direction. After a restart, every node may connect at once.
pub const MAX_STRANGERS: usize = MAX_NODES;

/// The most connections that one tick starts, so that a node that joins a large cluster spreads
/// the work over a second or so.
pub const MAX_DIALS_PER_TICK: usize = 128;

/// The most forgotten nodes that are kept out, which is enough to forget a whole cluster. Beyond
/// it, the entry that would expire first is dropped.
pub const MAX_FORGOTTEN: usize = MAX_NODES;

/// The most failure reports, about 40 MB. That is enough for 1,000 primaries to report 1,000 nodes.
pub const MAX_REPORTS: usize = 1 << 20;

/// The longest message that carries no user's data. Gossip about [`MAX_NODES`] nodes and
/// [`MAX_FORGOTTEN`] forgotten ones takes 0.63 MiB.
pub const MAX_CONTROL_LEN: usize = 1 << 20;

/// The longest `PUBLISH` message: a channel and a payload of 512 MiB each, and their header.
pub const MAX_PUBLISH_LEN: usize = (1 << 30) + 4096;

/// The longest hostname, node name or availability zone. It is Valkey's limit for a hostname.
pub const MAX_NAME_LEN: usize = 255;

/// The longest announced address. Its field in a message has 46 bytes and ends with a zero.
pub const MAX_IP_LEN: usize = 45;
