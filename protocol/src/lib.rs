//! RESP, and Valkey's byte stream over RDMA.

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod internal;
pub mod resp;
pub mod stream;
