//! Sorted sets.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "ZADD key score member", "ZADD key score member score member score member score member",
    "ZADD key score member score member", "ZADD key flag flag score member", "ZADD key flag flag flag",
    "ZADD key flag score member score member", "ZINCRBY key score member", "ZINCRBY key flag member",
    "ZREM key member member", "ZCARD key", "ZSCORE key member", "ZMSCORE key member member",
    "ZRANK key member with", "ZREVRANK key member with", "ZCOUNT key bound bound",
    "ZRANGE key 0 -1 WITHSCORES", "ZRANGE key rank rank ranked ranked", "ZREVRANGE key rank rank ranked",
    "ZRANGE key bound bound BYSCORE range range", "ZRANGEBYSCORE key bound bound range range",
    "ZREVRANGEBYSCORE key bound bound range", "ZRANGESTORE key key rank rank ranked",
    "ZRANGESTORE key key bound bound BYSCORE range", "ZREMRANGEBYRANK key rank rank",
    "ZREMRANGEBYSCORE key bound bound", "ZPOPMIN key count", "ZPOPMAX key count",
    "ZMPOP 2 key key end many", "ZMPOP few key key end", "~ZRANDMEMBER key all",
    "~ZSCAN key 0 COUNT 1000 scan", "ZSCAN key x", "COPY key key REPLACE", "SADD plain member member",
    "ZUNION 2 key source weights combine combine", "ZINTER 2 key source weights combine combine",
    "ZUNION few key key source WITHSCORES", "ZINTER 3 key key source WITHSCORES", "ZDIFF few source key combine",
    "ZDIFF 3 key key source WITHSCORES", "ZUNIONSTORE key 2 key source combine", "ZDIFFSTORE key few key source",
    "ZINTERSTORE key 2 key source combine", "ZINTERCARD few key source limit", "ZINTERCARD 2 key key limit limit",
    // A set that is named very often has its weights combined first.
    "repeated WITHSCORES combine",
    // Ranges of strings mean something only among equal scores.
    "ZADD lex 0 member 0 member 0 member", "ZLEXCOUNT lex edge edge", "ZRANGEBYLEX lex edge edge range",
    "ZREVRANGEBYLEX lex edge edge range", "ZRANGE lex edge edge BYLEX range range",
    "ZRANGESTORE key lex edge edge BYLEX range", "ZREMRANGEBYLEX lex edge edge",
    // With only one member, chance has no say. Nor has history, in which form it takes.
    "ZADD one odd m", "ZADD long odd an-element-that-is-too-long-for-a-compact-set-since-it-has-over-64-bytes",
    "ZSCAN single 0", "ZRANDMEMBER single", "ZRANDMEMBER single rank WITHSCORES",
    // Valkey looks at time-outs only ten times a second, so these mostly have something to take.
    "ZADD full 1 a 2 b 3 c 4 d 5 e 6 f 7 g 8 h", "BZPOPMIN key full wait", "BZPOPMAX key full wait",
    "BZMPOP wait 2 key full end many",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "member" => &[
            "m", "n", "o", "p", "mm", "''", "1", "01",
            "a-member-that-is-too-long-for-a-compact-set-since-it-has-over-64-bytes",
        ],
        "score" => &["0", "1", "1", "2", "3", "-2", "2.5", "-0.25", "1e3", "7", "inf", "-inf", "+inf", "nan"],
        "odd" => &[
            "0.1", "-0", "1e17", "1e-5", "123456789.125", "5e-324", "1e999", "1e-999", "0x10", "''", "'1 '",
            "' 1'", "+.5", "5.", "1e", "-Infinity", "+-1", "9007199254740993",
        ],
        "flag" => &["", "NX", "XX", "GT", "lt", "CH", "ch", "INCR", "incr"],
        "with" => &["", "", "WITHSCORE", "withscore", "WITHSCORES", "WITHSCORE 1"],
        "rank" => &["0", "0", "1", "2", "5", "-1", "-1", "-2", "-6", "100", "-100", "x"],
        "bound" => &[
            "-inf", "-inf", "+inf", "inf", "(inf", "(-inf", "0", "(0", "1", "(1", "2.5", "(3", "-0", "(", "''",
            "1e999", "nan", "[1",
        ],
        "edge" => &["-", "-", "+", "+", "[m", "(m", "[o", "(o", "[", "(", "[1", "(z", "m", "+m", "''"],
        "ranked" => &["", "", "", "WITHSCORES", "REV", "rev", "LIMIT 0 1", "LIMIT 1 -1", "??"],
        "range" => &[
            "", "", "", "WITHSCORES", "REV", "REV", "LIMIT 0 2", "LIMIT 1 1", "limit 2 -1", "LIMIT 1 0",
            "LIMIT 50 1", "LIMIT 1 9223372036854775807", "LIMIT x 1", "LIMIT 1", "BYSCORE",
        ],
        "count" => &["", "", "0", "1", "2", "9223372036854775807", "-1", "x", "1 1"],
        "few" => &["0", "1", "2", "2", "3", "-1", "x"],
        "end" => &["MIN", "min", "MAX", "max", "??"],
        "many" => &["", "", "COUNT 1", "count 3", "COUNT 0", "COUNT x", "COUNT", "COUNT 1 COUNT 1"],
        "all" => &[
            "0", "100", "100 WITHSCORES", "9223372036854775807", "9223372036854775807 WITHSCORES",
            "-9223372036854775808", "x", "1 2",
        ],
        "scan" => &["", "", "MATCH [mn]", "NOSCORES", "NOVALUES", "COUNT 0"],
        "source" => &["a", "b", "c", "plain", "lex"],
        "single" => &["one", "long"],
        "weights" => &["", "WEIGHTS 2 3", "weights -1 0.1", "WEIGHTS 0 inf", "WEIGHTS 1 0", "WEIGHTS 1", "WEIGHTS 1 nan"],
        "combine" => &[
            "", "", "WITHSCORES", "WITHSCORES", "AGGREGATE MIN", "aggregate max", "AGGREGATE SUM", "AGGREGATE",
        ],
        "repeated" => &[
            "ZUNION 19 a a a a a a a a a a a a a a a a a a a",
            "ZINTER 18 b b b b b b b b b b b b b b b b b b WEIGHTS 3 1 2 4 5 1 1 1 1 1 1 1 1 1 1 1 1 2",
            "ZUNION 18 a b a b a b a b a b a b a b a b a b WEIGHTS 3 1 2 4 5 1 1 1 1 1 1 1 1 1 1 1 1 2",
        ],
        "limit" => &["", "", "LIMIT 0", "LIMIT 1", "limit 2", "LIMIT -1", "LIMIT x", "LIMIT", "WITHSCORES"],
        "wait" => &["0.001", "0.001", "1e-3", "-1", "x"],
        _ => return None,
    })
}
