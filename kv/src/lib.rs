//! A Valkey-compatible server for RDMA.
