//! This server as a node of a cluster.

mod node;
mod usage;

pub(crate) use self::node::{Clock, Node, Settled};
pub(crate) use self::usage::SlotUsage;
