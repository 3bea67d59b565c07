//! `SORT`, on keys of its own: other families' strings would bring Valkey's locale into play.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "RPUSH list item item item", "LTRIM list -6 -1", "SADD set item item", "SREM set item item",
    "ZADD zset number item number item", "ZREM zset item item", "SET string number", "SET string item",
    "HSET hash f number g item", "DEL source", "DEL string", "LRANGE out 0 -1",
    "SORT source option option", "SORT source by option option get", "SORT_RO source by option get get",
    "SORT source ALPHA option get", "SORT source by option get STORE target", "SORT_RO source STORE out",
    "SORT source ALPHA STORE a STORE target", "SORT source BY nosort option get STORE target",
    // Valkey leaves the order of a set, and of ties within a LIMIT, to chance.
    "SORT ordered BY nosort by option option get", "SORT list ALPHA by direction get", "~SORT set BY nosort get",
    "COMMAND GETKEYS SORT source by get STORE target option",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "item" => &["1", "1", "2", "2", "3", "10", "10", "20", "02", "3", "1", "2", "30", "x", "''"],
        "number" => &["0", "1", "2", "-3", "2.5", "1e2", "inf"],
        "string" => &["w1", "w2", "w3", "w10", "wx", "w1->"],
        "hash" => &["h1", "h2", "h3", "h10"],
        "source" => &["list", "list", "set", "set", "zset", "zset", "none", "h1"],
        "ordered" => &["list", "zset"],
        "target" => &["out", "out", "out", "w20"],
        "direction" => &["", "DESC"],
        "option" => &[
            "", "", "ASC", "DESC", "desc", "LIMIT 0 2", "LIMIT 1 3", "LIMIT -1 2", "LIMIT 2 -5", "LIMIT 1 0",
            "LIMIT 50 1", "LIMIT 1 9223372036854775807", "LIMIT x 1", "LIMIT 1", "??",
        ],
        "by" => &["", "BY w*", "by w*", "BY h*->f", "BY h*->g", "BY h*", "BY w*->f"],
        "get" => &["", "", "GET #", "GET w*", "get h*->g GET #", "GET w*->", "GET fixed", "GET *"],
        _ => return None,
    })
}
