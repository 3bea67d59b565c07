//! Which slot of a cluster a key is in.

use crc::{CRC_16_XMODEM, Crc, Table};
use memchr::memchr;

/// How many slots a cluster divides its keys into.
pub const SLOTS: usize = 1 << 14;

static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// The slot of a key, or of a shard channel. It is below [`SLOTS`].
#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    CRC.checksum(hash_tag(key).unwrap_or(key)) % SLOTS as u16
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr(b'{', key)? + 1..];
    Some(&rest[..memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_hashed_whole_unless_it_has_a_tag() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b""), 0);
        assert_eq!(slot_of(b"a{123456789}b{c}"), 0x31c3);
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        for key in [&b"a{}{b}"[..], b"a{b", b"a}b{"] {
            assert_eq!(hash_tag(key), None);
        }
    }
}
