//! Hashes.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "HSET key field value", "HSET key field value field value field value", "HSET key field value field",
    "HMSET key field value field value", "HMSET key field value field", "HSETNX key field value",
    "HINCRBY key field value", "HINCRBYFLOAT key field value", "HDEL key field field",
    "HGETDEL key FIELDS 2 field field", "HGETDEL key FIELDS count field", "HGETDEL key field 1 field",
    "HGET key field", "HMGET key field field field", "HEXISTS key field", "HSTRLEN key field", "HLEN key",
    "~HGETALL key", "~HKEYS key", "~HVALS key", "~HRANDFIELD key all with", "HRANDFIELD none",
    "~HSCAN key 0 COUNT 1000 scan scan", "HSCAN key x", "DEL key", "COPY key key REPLACE",
    // With only one field, chance has no say.
    "HSET one f value", "HRANDFIELD one", "HRANDFIELD one count with",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "field" => &["f", "g", "h", "1", "17", "''", "\"a\\x00b\""],
        "value" => &[
            "f", "''", "0", "-1", "17", "007", "1.5", "1e3", "1e70", "inf", "nan", "9223372036854775807",
            "-9223372036854775808",
        ],
        "count" => &["0", "1", "1", "2", "-1", "-3", "x", "-9223372036854775808"],
        "all" => &["0", "100", "4611686018427387903", "4611686018427387904"],
        "with" => &["", "", "WITHVALUES", "withvalues", "??", "WITHVALUES x"],
        "scan" => &["", "", "NOVALUES", "MATCH [fg]", "MATCH 1*", "NOSCORES", "COUNT 0", "TYPE hash"],
        _ => return None,
    })
}
