//! Keys of any type, and transactions.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "SET key 1", "SET key 2 PXAT 55000000000000", "GET key", "INCR key", "PEXPIRETIME key", "DEL key",
    "RENAME key key", "RENAMENX key key", "COPY key key option option", "MOVE key db", "TOUCH key key",
    "MOVE key db option", "SWAPDB db db", "SELECT db", "DBSIZE", "KEYS pattern", "TYPE key",
    "OBJECT ENCODING none", "OBJECT FREQ key", "SCAN x", "SCAN 0 COUNT 0", "SCAN 0 TYPE x",
    "MULTI", "EXEC", "EXEC", "EXEC", "DISCARD", "WATCH key", "UNWATCH", "PUBLISH key key", "PING",
]};

fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "db" => &["0", "0", "1", "1", "15", "16", "-1", "x"],
        "option" => &["", "", "REPLACE", "DB 1", "DB 0", "DB 16", "DB", "??"],
        "pattern" => &["a", "[b]", "\\c", "[^ab]", "x*"],
        _ => return None,
    })
}
