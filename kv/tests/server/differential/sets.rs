//! Sets.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "SADD key member", "SADD key member member member", "SADD key number number number",
    "SREM key member member", "SMOVE key key member", "SCARD key", "SISMEMBER key member",
    "SMISMEMBER key member member", "~SMEMBERS key", "~SPOP key all", "~SRANDMEMBER key all",
    "~SSCAN key 0 COUNT 1000 scan", "SSCAN key x", "~SINTER key key", "~SINTER key key key",
    "~SUNION key key key", "~SDIFF key", "~SDIFF key key", "~SDIFF key key key", "SINTERSTORE key key key",
    "SUNIONSTORE key key key", "SDIFFSTORE key key key", "SINTERCARD count key key limit",
    "SINTERCARD 2 key key limit limit", "COPY key key REPLACE",
    // With only one member, chance has no say.
    "SADD one m", "SPOP one", "SPOP one count", "SRANDMEMBER one", "SRANDMEMBER one count",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "member" => &[
            "m", "n", "''", "1", "01", "-4", "30",
            "a-member-that-is-too-long-for-a-compact-set-since-it-has-over-64-bytes",
        ],
        "number" => &["1", "2", "-4", "30", "100", "-9223372036854775808"],
        "count" => &["0", "1", "2", "3", "5", "-1", "-3", "x", "-9223372036854775808"],
        "all" => &["0", "0", "100", "9223372036854775807", "x", "1 2"],
        "limit" => &["", "", "LIMIT 0", "LIMIT 1", "limit 2", "LIMIT -1", "LIMIT x", "LIMIT", "??"],
        "scan" => &["", "", "MATCH [mn]", "MATCH *1", "NOVALUES", "COUNT 0", "MATCH"],
        _ => return None,
    })
}
