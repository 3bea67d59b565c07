//! The protocol of Valkey Cluster, as a state machine with no sockets, no clock and no disk.
//!
//! A [`Cluster`] is one node's view of the cluster. Its driver feeds it ticks, messages and the
//! operator's commands, and after each one carries out the [`Action`]s that it asks for, in order.
//! `docs/cluster-bus.md` describes the driver's duties, the limits and the simulation.

#![forbid(unsafe_code)]

mod action;
mod cluster;
mod endpoint;
mod error;
mod file;
mod forgotten;
mod id;
pub mod limits;
mod reports;
mod request;
mod routes;
mod settings;
mod slot;
mod stats;
mod text;
mod topology;
mod wire;

pub use action::{Action, Primary};
pub use cluster::{Cluster, LinkView, NodeView, OPEN_SLOTS_FIELD, ShardView, TICK};
pub use endpoint::{Audience, Endpoint};
pub use error::{DamagedFile, Malformed, Refusal};
pub use id::{Epoch, InvalidId, LinkId, Millis, NodeId, ShardId};
pub use request::{Direction, Failover, Origin, Reset, SetSlot};
pub use routes::{Owner, Routes, Transfer};
pub use settings::{BUS_PORT_OFFSET, DropFilter, Local, PrimaryLink, Settings, Switches};
pub use slot::{Slot, SlotSet};
pub use text::{InvalidText, check_hostname, check_ip, check_nodename, check_zone};
pub use topology::Health;
pub use wire::{PREFIX_LEN, message_len};
