//! The numbers that the format assigns.

use crc_fast::CrcAlgorithm::Crc64Redis;
use crc_fast::Digest;

/// The version that we write if we can: the last that Redis and Valkey share.
pub(super) const VERSION: u16 = 11;

/// Valkey 9's version. Those between the two are Redis's own, and give codes other meanings.
pub(super) const VALKEY_VERSION: u16 = 80;

/// A version that we write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// Version 11, which every Valkey reads.
    Common,
    /// Valkey 9's, which alone can hold the deadlines of hash fields.
    Valkey9,
}

impl Version {
    /// The oldest that can hold some data.
    pub fn holding(field_deadlines: bool) -> Self {
        if field_deadlines { Self::Valkey9 } else { Self::Common }
    }

    pub(super) fn number(self) -> u16 {
        match self {
            Self::Common => VERSION,
            Self::Valkey9 => VALKEY_VERSION,
        }
    }

    pub(super) fn header(self) -> String {
        match self {
            Self::Common => format!("REDIS{VERSION:04}"),
            Self::Valkey9 => format!("VALKEY{VALKEY_VERSION:03}"),
        }
    }
}

/// Stands in for the deadline of a field that has none.
pub(super) const NO_DEADLINE: i64 = -1;

/// Older files end without a checksum.
pub(super) const FIRST_WITH_CHECKSUM: u16 = 5;

pub(super) fn is_readable(version: u16) -> bool {
    matches!(version, 1..=VERSION | VALKEY_VERSION)
}

pub(super) fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(Crc64Redis, bytes)
}

/// A running checksum, if one is wanted.
pub(super) struct Checksum(Option<Digest>);

impl Checksum {
    pub(super) fn new(wanted: bool) -> Self {
        Self(wanted.then(|| Digest::new(Crc64Redis)))
    }

    #[inline]
    pub(super) fn update(&mut self, bytes: &[u8]) {
        if let Some(digest) = &mut self.0 {
            digest.update(bytes);
        }
    }

    /// The sum of the bytes so far. Later ones are not summed.
    pub(super) fn finish(&mut self) -> Option<u64> {
        self.0.take().map(|digest| digest.finalize())
    }
}

/// The first byte of a record: a value's type and encoding, or something about the file.
pub(super) mod code {
    pub(crate) const STRING: u8 = 0;
    pub(crate) const LIST: u8 = 1;
    pub(crate) const SET: u8 = 2;
    pub(crate) const SORTED_SET_TEXT: u8 = 3;
    pub(crate) const HASH: u8 = 4;
    pub(crate) const SORTED_SET: u8 = 5;
    pub(crate) const HASH_ZIPMAP: u8 = 9;
    pub(crate) const LIST_ZIPLIST: u8 = 10;
    pub(crate) const INTSET: u8 = 11;
    pub(crate) const SORTED_SET_ZIPLIST: u8 = 12;
    pub(crate) const HASH_ZIPLIST: u8 = 13;
    pub(crate) const LIST_ZIPLISTS: u8 = 14;
    pub(crate) const STREAM_1: u8 = 15;
    pub(crate) const HASH_LISTPACK: u8 = 16;
    pub(crate) const SORTED_SET_LISTPACK: u8 = 17;
    pub(crate) const LIST_NODES: u8 = 18;
    pub(crate) const STREAM_2: u8 = 19;
    pub(crate) const SET_LISTPACK: u8 = 20;
    pub(crate) const STREAM_3: u8 = 21;
    /// A hash in which some field has a deadline. It needs Valkey 9's version.
    pub(crate) const HASH_DEADLINES: u8 = 22;

    pub(crate) const SLOT_IMPORT: u8 = 243;
    pub(crate) const SLOT_SIZES: u8 = 244;
    pub(crate) const FUNCTIONS: u8 = 245;
    pub(crate) const IDLE_TIME: u8 = 248;
    pub(crate) const FREQUENCY: u8 = 249;
    pub(crate) const AUX: u8 = 250;
    pub(crate) const DATABASE_SIZES: u8 = 251;
    pub(crate) const DEADLINE_MILLIS: u8 = 252;
    pub(crate) const DEADLINE_SECONDS: u8 = 253;
    pub(crate) const DATABASE: u8 = 254;
    pub(crate) const END: u8 = 255;

    /// Whether a key follows the code.
    pub(crate) fn has_key(code: u8) -> bool {
        matches!(code, 0..=7 | 9..=22)
    }

    /// What we would need, to read a record that Valkey reads.
    pub(crate) fn missing_feature(code: u8) -> Option<&'static str> {
        Some(match code {
            6 | 7 | 247 => "modules",
            246 => "the functions of Redis 7.0's release candidates",
            _ => return None,
        })
    }
}

/// The first byte of a length, or of a string that has some other form than a length and bytes.
pub(super) mod prefix {
    /// Below this, the byte is the length. From here, it has the top 6 of 14 bits.
    pub(crate) const LENGTH_14: u8 = 0x40;
    pub(crate) const LENGTH_32: u8 = 0x80;
    pub(crate) const LENGTH_64: u8 = 0x81;
    pub(crate) const INTEGER_8: u8 = 0xc0;
    pub(crate) const INTEGER_16: u8 = 0xc1;
    pub(crate) const INTEGER_32: u8 = 0xc2;
    pub(crate) const LZF: u8 = 0xc3;
}
