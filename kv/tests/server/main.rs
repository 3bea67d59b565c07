//! The server as its users meet it: a process with flags, sockets and signals.

mod access;
mod append_only;
mod arrears;
mod blocking;
mod cards;
mod client;
mod clients;
mod cluster;
mod collections;
mod commands;
mod config_file;
mod connections;
mod data;
mod debug;
mod diagnostics;
mod differential;
mod dump;
mod eviction;
#[cfg(feature = "lua")]
mod failover;
mod faults;
#[cfg(feature = "lua")]
mod functions;
mod geo;
mod handover;
mod hash_expiry;
#[cfg(feature = "lua")]
mod history;
mod hyperloglog;
mod large;
mod limits;
mod listeners;
mod manual;
mod monitoring;
mod moving;
mod process;
mod pubsub;
mod rdma;
#[cfg(feature = "lua")]
mod released;
mod replication;
#[cfg(feature = "lua")]
mod scripting;
mod sharing;
mod snapshots;
mod startup;
mod streaks;
mod streams;
mod system_calls;
mod timeouts;
mod tls;
mod tracking;
mod transactions;
mod two_hosts;
