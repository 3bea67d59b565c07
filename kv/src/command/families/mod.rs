//! The command table: one file for each family, with its rows and its handlers.

mod client;
mod config;
mod connection;
mod counter;
mod expire;
mod info;
mod introspection;
mod keyspace;
mod lcs;
mod memory;
mod pubsub;
#[cfg(test)]
mod reference;
mod scan;
mod set_options;
pub(super) mod slowlog;
mod string;
mod transaction;
pub(super) mod unsupported;

use super::Family;

pub(super) static FAMILIES: &[&Family] = &[
    &string::FAMILY,
    &counter::FAMILY,
    &keyspace::FAMILY,
    &expire::FAMILY,
    &transaction::FAMILY,
    &pubsub::FAMILY,
    &connection::FAMILY,
    &client::FAMILY,
    &config::FAMILY,
    &info::FAMILY,
    &memory::FAMILY,
    &slowlog::FAMILY,
    &introspection::FAMILY,
    &unsupported::FAMILY,
];
