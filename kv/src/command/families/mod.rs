//! The command table: one file for each family, with its rows and its handlers.

mod client;
mod config;
mod counter;
mod expire;
mod info;
mod introspection;
mod keyspace;
mod lcs;
mod set_options;
mod string;

use super::Family;

pub(super) static FAMILIES: &[&Family] = &[
    &string::FAMILY,
    &counter::FAMILY,
    &keyspace::FAMILY,
    &expire::FAMILY,
    &client::FAMILY,
    &config::FAMILY,
    &info::FAMILY,
    &introspection::FAMILY,
];
