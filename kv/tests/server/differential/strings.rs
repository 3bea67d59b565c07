//! Strings, counters and deadlines.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "GET key", "GETDEL key", "GETSET key value", "GETEX key option", "GETEX key option option",
    "SET key value", "SET key value option", "SET key value option option option",
    "SETNX key value", "SETEX key time value", "PSETEX key time value", "DELIFEQ key value",
    "MGET key key key", "MSET key value key value", "MSETNX key value key value",
    "MSETEX index key value key value option", "MSETEX 2 key value key value option option",
    "APPEND key value", "STRLEN key", "SETRANGE key index value", "GETRANGE key index index",
    "LCS key key", "LCS key key lcs lcs", "INCR key", "DECR key", "INCRBY key value",
    "DECRBY key value", "INCRBYFLOAT key value", "INCRBYFLOAT F value", "DEL key F", "UNLINK key",
    "EXISTS key key", "TYPE key", "EXPIREAT key time when", "PEXPIREAT key time when when",
    "EXPIRE key 0 when", "PERSIST key", "SELECT index", "value key value",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "value" => &[
            "''", "0", "-1", "17", "007", "+3", "' 1'", "1.5", "-.25", "3.", "1e3", "1e-20", "0x1f",
            "1e4000", "1e5000", "inf", "9223372036854775807", "-9223372036854775808", "abcabba",
            "cbabac", "\"a\\x00b\"",
        ],
        "index" => &["0", "1", "2", "5", "-1", "-3", "-100", "40", "x", "9223372036854775807"],
        // Nothing that could pass while the test runs, or that comes close to the present.
        "time" => &["0", "-5", "x", "50000000000000", "60000000000000", "9223372036854775000"],
        "option" => &[
            "", "NX", "xx", "GET", "KEEPTTL", "PERSIST", "IFEQ 17", "IFEQ", "EX 100000", "PX 0",
            "EX x", "EXAT 1", "PXAT 55000000000000", "PX 9223372036854775807",
        ],
        "when" => &["", "", "NX", "XX", "GT", "lt", "??"],
        "lcs" => &["", "LEN", "IDX", "idx WITHMATCHLEN", "MINMATCHLEN 2", "MINMATCHLEN"],
        _ => return None,
    })
}
