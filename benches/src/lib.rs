//! Drives a real server, ours or Valkey's, with Valkey's own tools.
//!
//! The comparison and the interoperability tests share this. Every wait has a deadline, and every
//! process is stopped when its handle is dropped.

mod process;
mod server;
mod valkey;

pub use self::process::Process;
pub use self::server::{Endpoint, Server, free_address};
pub use self::valkey::{Summary, Valkey};
