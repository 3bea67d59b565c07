//! The attribute macros of the rdma-kv runtime.
