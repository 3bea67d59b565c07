//! Clusters of our nodes, of Valkey's, and of both.
//!
//! `node`, `fleet`, `router` and `writers` are the harness. It needs Valkey only for Valkey's nodes.

mod fleet;
mod mixed;
mod node;
mod replacement;
mod router;
mod script;
mod writers;
