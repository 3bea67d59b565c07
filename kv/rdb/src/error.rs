//! Why input is refused.

use std::collections::TryReserveError;
use std::io;

use rdma_kv_store::DATABASES;

use super::format::{VALKEY_VERSION, VERSION, code};

pub(super) type Result<T = ()> = std::result::Result<T, Error>;

/// The most bytes of a key that an error shows.
const MAX_SHOWN: usize = 100;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("there is no RDB header")]
    Header,
    #[error("RDB version {0} is not supported, only 1 to {VERSION} and {VALKEY_VERSION}")]
    Version(u16),
    #[error("the data ends too soon")]
    Truncated,
    #[error("the checksum is wrong")]
    Checksum,
    #[error("database {0} is beyond the {DATABASES} that this server has")]
    Database(u64),
    #[error("this server does not support {0}")]
    Unsupported(&'static str),
    #[error("record type {0} is unknown")]
    UnknownCode(u8),
    #[error("{0} is damaged")]
    Damaged(&'static str),
    #[error("a field or member occurs twice")]
    Duplicate,
    #[error("a score is not a number")]
    Score,
}

impl Error {
    /// For a code that we do not read.
    pub(super) fn of_code(code: u8) -> Self {
        code::missing_feature(code).map_or(Self::UnknownCode(code), Self::Unsupported)
    }

    /// Says where it was found, unless it is no fault of the data.
    #[cold]
    pub(super) fn locate(self, key: Option<&[u8]>, offset: u64) -> io::Error {
        if let Self::Io(error) = self {
            return error;
        }
        let key = key.map_or_else(String::new, |key| {
            let (shown, rest) = key.split_at(key.len().min(MAX_SHOWN));
            let more = if rest.is_empty() { "" } else { "..." };
            format!("key \"{}\"{more}, ", shown.escape_ascii())
        });
        io::Error::new(io::ErrorKind::InvalidData, format!("{self} ({key}offset {offset})"))
    }
}

impl From<TryReserveError> for Error {
    fn from(_: TryReserveError) -> Self {
        Self::Io(io::ErrorKind::OutOfMemory.into())
    }
}
