//! The RDB format, in which Valkey saves, syncs and dumps its data.
//!
//! A file is a header, a series of records that each start with a [code](format), and a checksum.
//! A [`payload`] is one value in the same form. We write the plain encodings of version 11, which
//! every Valkey reads, and read the compact ones as well.

mod builder;
mod error;
mod format;
mod lzf;
mod packed;
pub(crate) mod payload;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod reader;
mod sink;
mod source;
#[cfg(test)]
mod tests;
mod value;
mod writer;

pub(crate) use self::reader::Reader;
pub(crate) use self::writer::Writer;
