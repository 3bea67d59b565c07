//! What this project's other crates have to agree on. None of it is part of the stable API.

mod byte_stream;
mod slot;

pub use self::byte_stream::{BATCHES, ByteStream, DIRECT_TRANSFER, FEATURE_PAGE};
pub use self::slot::{SLOTS, hash_tag, slot_of};

/// The release whose replies ours match. Clients choose the commands that they send by it.
pub const VALKEY_VERSION: &str = "9.1.2";

/// What Valkey reports too: the release of Redis that it began as.
pub const REDIS_VERSION: &str = "7.2.4";
