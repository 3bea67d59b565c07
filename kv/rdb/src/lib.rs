//! The RDB format, in which Valkey saves, syncs and dumps its data.
//!
//! A file is a header, a series of records that each start with a code, and a checksum.
//! A [`payload`] is one value in the same form. We write the plain encodings of version 11, which
//! every Valkey reads, unless a hash field has a deadline. We read the compact ones as well.
//!
//! It turns bytes into the store's entries and back, and knows nothing of the server, of files or of
//! connections.
//!
//! This crate is internal to `rdma-kv`. Its API may change in any release.

#![forbid(unsafe_code)]
#![allow(missing_debug_implementations, reason = "its types hold users' data")]

mod builder;
mod error;
mod format;
pub mod functions;
mod lzf;
mod packed;
pub mod payload;
#[cfg(any(test, fuzzing))]
mod properties;
mod reader;
mod sink;
mod source;
mod stream;
#[cfg(test)]
mod tests;
mod value;
mod writer;

pub use self::format::Version;
#[cfg(fuzzing)]
pub use self::properties::check_rdb;
pub use self::reader::Reader;
pub use self::writer::Writer;
