//! Lists.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "LPUSH key item", "LPUSH key item item item item", "RPUSH key item item item item item item",
    "RPUSH key item item item", "LPUSHX key item item", "RPUSHX key item", "LINSERT key side item item",
    "LSET key near item", "LREM key index item", "LTRIM key index index", "LLEN key", "LINDEX key index",
    "LRANGE key index index", "LRANGE key 0 -1", "LPOS key item search", "LPOS key item search search search",
    "LPOP key", "RPOP key", "LPOP key index", "RPOP key index", "LPOP key 1 1", "LMOVE key key end end",
    "RPOPLPUSH key key", "LMPOP 2 key key end count", "LMPOP few key key end", "COPY key key REPLACE",
    // Valkey looks at time-outs only ten times a second, so these mostly have something to take.
    "RPUSH full item item item item item item item item", "BLPOP key full wait", "BRPOP key full wait",
    "BLMPOP wait 2 key full end count", "BLMOVE full key end end wait", "BRPOPLPUSH full key wait",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "item" => &["p", "p", "q", "r", "1", "01", "''"],
        "index" => &[
            "0", "0", "1", "2", "5", "-1", "-1", "-2", "-6", "100", "-100", "x", "9223372036854775807",
            "-9223372036854775808",
        ],
        // Valkey's LSET cuts an index down to 32 bits in a compact list.
        "near" => &["0", "1", "2", "5", "-1", "-2", "-6", "100", "-100", "x"],
        "few" => &["0", "1", "2", "3", "-1", "x"],
        "side" => &["BEFORE", "after", "AFTER", "??"],
        "end" => &["LEFT", "left", "RIGHT", "right", "??"],
        "count" => &["", "", "COUNT 1", "count 3", "COUNT 0", "COUNT x", "COUNT", "COUNT 1 COUNT 1", "?? 1"],
        "wait" => &["0.001", "0.001", "1e-3", "-1", "x", "1e30"],
        "search" => &[
            "", "", "RANK 2", "RANK -1", "rank -2", "RANK 0", "RANK -9223372036854775808", "COUNT 0",
            "COUNT 2", "COUNT -1", "MAXLEN 0", "MAXLEN 3", "MAXLEN x", "??",
        ],
        _ => return None,
    })
}
