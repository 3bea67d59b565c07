//! HyperLogLog. Its bytes are compared exactly in `crate::hyperloglog`.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "PFADD sketch", "PFADD sketch element", "PFADD sketch element element element", "PFCOUNT sketch",
    "PFCOUNT sketch sketch", "PFCOUNT sketch sketch key", "PFMERGE sketch", "PFMERGE sketch sketch sketch",
    "PFMERGE sketch key", "PFDEBUG subcommand sketch", "PFDEBUG subcommand key", "DEL sketch", "DEL sketch key",
    "STRLEN sketch", "BITFIELD_RO sketch GET i64 64 GET i64 128 GET i64 192", "EXPIREAT sketch 55000000000",
    "EXPIRETIME sketch",
    // Valkey keeps the elements before one that fails, so a sketch that may be damaged gets only one.
    "PFADD key element", "PFCOUNT key", "PFMERGE key sketch", "APPEND key damage", "SETRANGE key offset damage",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "sketch" => &["h1", "h2", "h3"],
        "element" => &["''", "a", "b", "c", "1", "22", "7_bytes", "8__bytes", "9___bytes", "a_good_deal_longer_than_that"],
        "subcommand" => &["ENCODING", "encoding", "DECODE", "DECODE", "DECODE", "TODENSE", "??"],
        "offset" => &["0", "4", "5", "15", "16", "17"],
        "damage" => &["\"\\x00\"", "\"\\x01\"", "\"\\x80\"", "\"\\x7f\\xff\""],
        _ => return None,
    })
}
