//! Which slot of a cluster a key is in.

use crc::{CRC_16_XMODEM, Crc, Table};
use memchr::memchr;

/// How many slots a cluster divides its keys into.
pub const SLOTS: usize = 1 << 14;

static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

const WORD: usize = size_of::<u64>();

/// The slot of a key, or of a shard channel. It is below [`SLOTS`].
#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    // Most keys have no tag, so they are searched for one while they are hashed.
    let (crc, has_brace) = fold_words(key, (0, false), |(crc, has_brace), word| {
        (advance(crc, word), has_brace | contains_brace(word))
    });
    let tag = if has_brace { hash_tag(key) } else { None };
    tag.map_or(crc, |tag| fold_words(tag, 0, advance)) % SLOTS as u16
}

/// Folds `bytes` as big-endian words. The first is padded with leading zeros, which leave this CRC
/// at 0. So no bytes remain to be taken one by one, which is most of what a short key would cost.
#[inline(always)]
fn fold_words<T>(bytes: &[u8], start: T, mut step: impl FnMut(T, u64) -> T) -> T {
    let (head, words) = bytes.as_rchunks::<WORD>();
    let start = match bytes.first_chunk() {
        _ if head.is_empty() => start,
        Some(&first) => step(start, u64::from_be_bytes(first) >> (8 * (WORD - head.len()))),
        None => step(start, head.iter().fold(0, |word, &byte| word << 8 | u64::from(byte))),
    };
    words.iter().map(|&word| u64::from_be_bytes(word)).fold(start, step)
}

/// The CRC after one more word. Row `n` of the table has the CRC of each byte followed by `n` zeros.
#[inline(always)]
fn advance(crc: u16, word: u64) -> u16 {
    let bytes = (word ^ u64::from(crc) << (u64::BITS - u16::BITS)).to_le_bytes();
    bytes.into_iter().zip(CRC.table()).fold(0, |crc, (byte, row)| crc ^ row[usize::from(byte)])
}

#[inline(always)]
fn contains_brace(word: u64) -> bool {
    const ONES: u64 = u64::MAX / 0xff;
    let differences = word ^ (ONES * u64::from(b'{'));
    differences.wrapping_sub(ONES) & !differences & (0x80 * ONES) != 0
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

    #[test]
    fn keys_of_any_length_with_a_tag_anywhere_get_the_plain_checksum() {
        let check = |key: &[u8]| {
            let plain = CRC.checksum(hash_tag(key).unwrap_or(key)) % SLOTS as u16;
            assert_eq!(slot_of(key), plain, "{}", key.escape_ascii());
        };
        for len in 0..42_u8 {
            let key = Vec::from_iter((0..len).map(|n| n.wrapping_mul(151) ^ len));
            check(&key);
            for open in 0..key.len() {
                for close in 0..key.len() {
                    let mut key = key.clone();
                    (key[close], key[open]) = (b'}', b'{');
                    check(&key);
                }
            }
        }
    }
}
