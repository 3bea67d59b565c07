//! The state of replication: a server's [`Role`], and its [`Replicas`].

mod failover;
mod replica;
mod replicas;
mod role;

pub(crate) use self::failover::{Failover, Stage};
pub(crate) use self::replica::{Handshake, Phase, Replica};
pub(crate) use self::replicas::Replicas;
pub(crate) use self::role::{LinkState, Role};
