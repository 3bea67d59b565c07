//! Streams. What tells the time is compared in [`crate::streams`].

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "XADD key new word word", "XADD key new f word", "XADD key 9-* f word", "XADD key 9-* f word g word",
    "XADD key 9-* word word", "XADD key trim limit new f word", "XADD key NOMKSTREAM trim new f word",
    "XADD key new f word g", "XADD key trim limit", "XTRIM key trim limit", "XTRIM key limit trim",
    "XDEL key id", "XDEL key id id id", "XLEN key", "XSETID key id counter counter", "XRANGE key - +",
    "XRANGE key edge edge count", "XREVRANGE key edge edge count", "XREVRANGE key + - count",
    "XREAD count STREAMS key after", "XREAD count STREAMS key key after after", "XREAD ack STREAMS key key 0",
    "XREAD BLOCK wait STREAMS key 0", "XREAD GROUP group who STREAMS key 0",
    "XGROUP CREATE key group after making", "XGROUP CREATE key group 0 MKSTREAM", "XGROUP DESTROY key h",
    "XGROUP SETID key group edge making", "XGROUP CREATECONSUMER key group who", "XGROUP DELCONSUMER key group who",
    "XREADGROUP GROUP group who count ack STREAMS key >", "XREADGROUP GROUP g who COUNT 2 STREAMS key >",
    "XREADGROUP count GROUP group who STREAMS key key after >", "XREADGROUP GROUP g who count STREAMS key id",
    "XREADGROUP COUNT 1 NOACK NOACK STREAMS key >", "XACK key group id id", "XPENDING key group",
    "XPENDING key group IDLE 9000000 edge edge 5 who", "XPENDING key group IDLE 1 -",
    "XCLAIM key group who idle id id id claim claim", "XAUTOCLAIM key group who idle edge count only",
    "XINFO GROUPS key", "XINFO GROUPS key", "XINFO CONSUMERS key none", "XINFO STREAM key FULL ??",
    "COPY key key REPLACE", "RENAME key key", "DEL key", "TYPE key",
    "COMMAND GETKEYSANDFLAGS XREAD COUNT 1 STREAMS key key 0 0", "COMMAND GETKEYS XREAD COUNT 1 key key",
    "COMMAND GETKEYS XREADGROUP GROUP streams streams ack STREAMS streams key 0 0",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "new" => &["1-*", "2", "3-1", "5-*", "9-*", "9-*", "9-*", "0-*", "0-0", "-", "x", "1-2-3", "007-+1"],
        "id" => &["0", "1", "2", "3-1", "5-0", "9-0", "9-1", "9-2", "9-3", "9-4", "9-5", "9-7", "9-9", "9-12", "+"],
        "edge" => &[
            "-", "-", "+", "+", "0", "3", "9", "9-2", "9-6", "(9-1", "(9", "(0-0", "(-", "(", "9-*", "$", "''",
            "(18446744073709551615-18446744073709551615", "18446744073709551616",
        ],
        "after" => &["0", "0", "3", "9-2", "$", "+", ">", "-", "18446744073709551615-18446744073709551615"],
        "word" => &["f", "g", "1", "-70000", "01", "''", "9223372036854775807"],
        "trim" => &[
            "MAXLEN 7", "maxlen = 3", "MAXLEN 0", "MAXLEN ~ 0", "MAXLEN ~ 2", "MINID 9-3", "MINID ~ 10", "MINID = 4",
            "MAXLEN -1", "MAXLEN ~", "MINID +", "MAXLEN 9 MINID 1", "",
        ],
        "limit" => &["", "", "", "", "LIMIT 0", "LIMIT 2", "limit 500", "LIMIT -1", "LIMIT"],
        "counter" => &["", "", "ENTRIESADDED 2", "ENTRIESADDED 50", "ENTRIESADDED -1", "MAXDELETEDID 9-1", "MAXDELETEDID"],
        "count" => &["", "", "", "COUNT 1", "count 3", "COUNT 0", "COUNT -1", "COUNT x", "COUNT"],
        "wait" => &["-1", "0.5", "9223372036854775807"],
        "group" => &["g", "g", "g", "h"],
        "who" => &["ann", "bob", "''"],
        "making" => &["", "", "", "MKSTREAM", "ENTRIESREAD 3", "ENTRIESREAD -1", "ENTRIESREAD -2", "ENTRIESREAD"],
        "ack" => &["", "", "NOACK"],
        "idle" => &["0", "0", "0", "-1", "9000000", "x"],
        "claim" => &["", "", "FORCE", "force", "JUSTID", "RETRYCOUNT 5", "IDLE 10", "TIME x", "LASTID 9-3", "??"],
        "only" => &["", "JUSTID"],
        _ => return None,
    })
}
