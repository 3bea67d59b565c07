//! The two ends of replication: the [`Feeder`] of a server's replicas, and the [`Follower`] of its
//! primary. Floor 5.
//!
//! Every server speaks Valkey's `PSYNC`. Over RDMA and shared memory, a full sync between two of ours
//! goes through a [`table`] that the replica reads by itself.

mod failover;
mod feed;
mod feeder;
mod follower;
mod rounds;
mod table;

pub(crate) use self::failover::conduct_failovers;
pub(crate) use self::feeder::Feeder;
pub(crate) use self::follower::Follower;
