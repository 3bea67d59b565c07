//! RESP, and Valkey's byte stream over RDMA.

#![forbid(unsafe_code)]

pub mod resp;
pub mod stream;
