//! The deadlines of hash fields. Each is long past or far off, so that the clock has no say.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "HSET key field 1 field 2 field x", "HSET key field 1", "HSETNX key field 3", "HINCRBY key field 2",
    "HINCRBYFLOAT key field 0.5", "HDEL key field field", "HGETDEL key FIELDS 1 field", "HLEN key",
    "~HGETALL key", "~HRANDFIELD key 9", "~HSCAN key 0 COUNT 1000", "COPY key key REPLACE", "EXISTS key",
    "HEXPIREAT key seconds if list", "HPEXPIREAT key millis if if list", "HPEXPIREAT key millis list",
    "HEXPIRE key hopeless if list", "HPEXPIRE key hopeless list", "HPERSIST key list",
    "HEXPIRETIME key list", "HPEXPIRETIME key list", "HPEXPIRETIME key FIELDS 3 f g h",
    "HTTL none list", "HPTTL none list", "HSET lasting f 1", "HTTL lasting list", "HPTTL lasting list",
    "HGETEX key list", "HGETEX key life list", "HGETEX key life life list", "HGETEX key PXAT millis list",
    "HSETEX key pairs", "HSETEX key when life pairs", "HSETEX key life when when life pairs",
    "HSETEX key when EXAT seconds pairs", "HSETEX key PXAT millis pairs", "HSETEX key KEEPTTL pairs",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "field" => &["f", "g", "h", "''", "fields"],
        "seconds" => &["55000000000", "55000000001", "56000000000", "0", "1", "-1", "x", "9223372036854776"],
        "millis" => &[
            "55000000000000", "55000000000499", "55000000000500", "9223372036854770001", "0", "1", "-1",
        ],
        "hopeless" => &["0", "0", "-1", "1.5", "9223372036854775807"],
        "if" => &["", "", "", "NX", "XX", "GT", "lt", "??"],
        "when" => &["", "", "", "NX", "XX", "FNX", "fxx", "GT"],
        "life" => &[
            "", "", "PERSIST", "KEEPTTL", "EX 0", "PX 0", "EX -1", "PX x", "EXAT 55000000000", "exat 1",
            "PXAT 57000000000001", "PX 9223372036854775807", "PXAT",
        ],
        "list" => &[
            "FIELDS 1 f", "FIELDS 1 g", "fields 2 g h", "FIELDS 3 f g f", "FIELDS 2 '' fields", "FIELDS 3 f g h",
            "FIELDS 0 f", "FIELDS 2 f", "FIELDS x f", "FIELDS -1 f", "FIELD 1 f", "NX FIELDS 0", "NX NX FIELDS",
        ],
        "pairs" => &[
            "FIELDS 1 f 1", "FIELDS 1 g x", "fields 2 g 2 h 3", "FIELDS 2 f 4 f 5", "FIELDS 2 '' 6 fields 7",
            "FIELDS 3 f 1 g 2 h 3", "FIELDS 2 f 1", "FIELDS 1 f 1 g", "FIELDS x f 1", "FIELD 1 f 1",
            "FIELDS 9223372036854775807 f 1",
        ],
        _ => return None,
    })
}
