//! Clusters of our nodes, of Valkey's, and of both.
//!
//! `node`, `fleet`, `router` and `writers` are the harness. It needs Valkey only for Valkey's nodes.

mod bus;
mod file;
mod fleet;
mod keys;
mod mixed;
mod node;
mod ownership;
mod rdma;
mod redirects;
mod replacement;
mod router;
mod script;
mod writers;
