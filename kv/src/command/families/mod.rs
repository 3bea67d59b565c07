//! The command table: one file for each family, with its rows and its handlers.

mod acl;
mod append_log;
mod bitmap;
pub(super) mod client;
pub(super) mod cluster;
mod command_log;
mod config;
mod connection;
mod counter;
mod debug;
pub(super) mod direct;
mod dump;
mod expire;
mod failover;
pub(super) mod function;
mod geo;
mod hash;
mod hash_expiry;
mod hyperloglog;
pub(super) mod info;
mod introspection;
mod keyspace;
mod latency;
mod lcs;
mod lifecycle;
mod list;
mod memory;
mod migrate;
mod persistence;
mod pubsub;
#[cfg(test)]
mod reference;
mod replication;
mod sample;
mod scan;
mod scripting;
mod server;
mod set;
mod set_options;
pub(super) mod sort;
mod sorted_set;
mod stream;
mod string;
mod tips;
mod transaction;
pub(super) mod unsupported;

use super::Family;

pub(super) static FAMILIES: &[&Family] = &[
    &string::FAMILY,
    &counter::FAMILY,
    &bitmap::FAMILY,
    &hash::FAMILY,
    &hash_expiry::FAMILY,
    &list::FAMILY,
    &set::FAMILY,
    &sorted_set::FAMILY,
    &stream::FAMILY,
    &geo::FAMILY,
    &hyperloglog::FAMILY,
    &keyspace::FAMILY,
    &sort::FAMILY,
    &expire::FAMILY,
    &dump::FAMILY,
    &migrate::FAMILY,
    &transaction::FAMILY,
    &pubsub::FAMILY,
    &connection::FAMILY,
    &client::FAMILY,
    &acl::FAMILY,
    &config::FAMILY,
    &info::FAMILY,
    &lifecycle::FAMILY,
    &memory::FAMILY,
    &command_log::FAMILY,
    &latency::FAMILY,
    &server::FAMILY,
    &debug::FAMILY,
    &persistence::FAMILY,
    &append_log::FAMILY,
    &replication::FAMILY,
    &failover::FAMILY,
    &cluster::FAMILY,
    &introspection::FAMILY,
    &direct::FAMILY,
    &scripting::FAMILY,
    &function::FAMILY,
];
