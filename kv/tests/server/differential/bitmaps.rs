//! Bitmaps and bit fields.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "SET key bytes", "GET key", "STRLEN key", "DEL key", "SETBIT key offset bit", "GETBIT key offset",
    "BITCOUNT key", "BITCOUNT key index", "BITCOUNT key index index unit", "BITPOS key bit",
    "BITPOS key bit index", "BITPOS key bit index index unit", "BITOP operator key key",
    "BITOP operator key key key", "BITOP operator key key key key", "BITFIELD key", "BITFIELD key GET type",
    "BITFIELD key GET type offset GET type offset", "BITFIELD key overflow SET type offset value GET type offset",
    "BITFIELD key overflow INCRBY type offset amount overflow INCRBY type offset amount",
    "BITFIELD_RO key overflow GET type offset", "BITFIELD_RO key SET type offset value",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "bytes" => &["''", "12", "foobar", "\"\\xff\\xff\\xff\"", "\"\\x00\\x00\"", "\"\\x00\\xff\\xf0\""],
        "offset" => &["0", "0", "1", "7", "8", "13", "100", "700", "#0", "#3", "-1", "#-1", "4294967296", "x"],
        "bit" => &["0", "0", "0", "1", "1", "1", "2", "x"],
        "index" => &[
            "0", "1", "2", "7", "9", "20", "-1", "-2", "-9", "-1000", "-2000", "1000", "x",
            "9223372036854775807", "-9223372036854775808",
        ],
        "unit" => &["", "BIT", "bit", "BYTE", "??", "BIT BIT"],
        "operator" => &["AND", "or", "XOR", "NOT", "??"],
        "type" => &["u1", "i1", "u4", "i5", "u8", "i8", "i32", "u63", "i63", "i64", "i64", "u64", "i0", "I8"],
        "overflow" => &["", "OVERFLOW WRAP", "OVERFLOW SAT", "overflow sat", "OVERFLOW FAIL", "OVERFLOW"],
        // Not the most negative numbers, which Valkey saturates to the greatest value.
        "value" => &["0", "1", "-1", "127", "128", "-129", "9223372036854775807", "-4611686018427387904", "x"],
        "amount" => &["0", "1", "-1", "100", "-100", "9223372036854775807", "-9223372036854775808", "x"],
        _ => return None,
    })
}
