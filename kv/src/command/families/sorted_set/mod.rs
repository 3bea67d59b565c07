//! Sorted sets.

mod add;
mod algebra;
mod bounds;
mod lookup;
mod pop;
mod range;
pub(super) mod score;
mod sources;

use rdma_kv_protocol::resp::Version;
use rdma_kv_store::collections::Scored;

use self::add::{zadd, zincrby};
use self::algebra::{zdiff, zdiffstore, zinter, zintercard, zinterstore, zunion, zunionstore};
use self::lookup::{zcard, zmscore, zrandmember, zrank, zrevrank, zscan, zscore};
use self::pop::{bzmpop, bzpopmax, bzpopmin, zmpop, zpopmax, zpopmin, zrem};
use self::range::{
    zcount, zlexcount, zrange, zrangebylex, zrangebyscore, zrangestore, zremrangebylex,
    zremrangebyrank, zremrangebyscore, zrevrange, zrevrangebylex, zrevrangebyscore,
};
use crate::buffer::Reply;
use crate::command::Flag::{Blocking, DenyOom, Fast, ReadOnly, Write};
use crate::command::keys::{INSPECT, READ, READ_DELETE, READ_UPDATE, REPLACE, SHRINK, UPDATE};
use crate::command::{Command, Family, Keys, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "sorted-set", category: Some("sortedset"), commands: &[
    Command::new("zadd", -4, &[Write, DenyOom, Fast], Run::Keys(Keys::one(UPDATE), zadd))
        .summary("Adds members or changes their scores, optionally on a condition."),
    Command::new("zincrby", 4, &[Write, DenyOom, Fast], Run::Keys(Keys::one(READ_UPDATE), zincrby))
        .summary("Adds to a member's score."),
    Command::new("zrem", -3, &[Write, Fast], Run::Keys(Keys::one(SHRINK), zrem))
        .summary("Removes members."),
    Command::new("zremrangebyrank", 4, &[Write], Run::Keys(Keys::one(SHRINK), zremrangebyrank))
        .summary("Removes the members between two ranks."),
    Command::new("zremrangebyscore", 4, &[Write], Run::Keys(Keys::one(SHRINK), zremrangebyscore))
        .summary("Removes the members between two scores."),
    Command::new("zremrangebylex", 4, &[Write], Run::Keys(Keys::one(SHRINK), zremrangebylex))
        .summary("Removes the members between two strings."),
    Command::new("zcard", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), zcard))
        .summary("Counts the members."),
    Command::new("zcount", 4, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), zcount))
        .summary("Counts the members between two scores."),
    Command::new("zlexcount", 4, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), zlexcount))
        .summary("Counts the members between two strings."),
    Command::new("zscore", 3, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), zscore))
        .summary("Reads a member's score."),
    Command::new("zmscore", -3, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), zmscore))
        .summary("Reads the scores of several members."),
    Command::new("zrank", -3, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), zrank))
        .summary("Counts the members below one."),
    Command::new("zrevrank", -3, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), zrevrank))
        .summary("Counts the members above one."),
    Command::new("zrandmember", -2, &[ReadOnly], Run::Keys(Keys::one(READ), zrandmember))
        .summary("Picks members at random."),
    Command::new("zscan", -3, &[ReadOnly], Run::Keys(Keys::one(READ), zscan))
        .summary("Walks through the members, a few at a time."),
    Command::new("zrange", -4, &[ReadOnly], Run::Keys(Keys::one(READ), zrange))
        .summary("Reads the members between two ranks, scores or strings, in either order."),
    Command::new("zrangestore", -5, &[Write, DenyOom], Run::Keys(COPYING, zrangestore))
        .summary("Stores the result of ZRANGE."),
    Command::new("zrangebyscore", -4, &[ReadOnly], Run::Keys(Keys::one(READ), zrangebyscore))
        .summary("ZRANGE with BYSCORE."),
    Command::new("zrangebylex", -4, &[ReadOnly], Run::Keys(Keys::one(READ), zrangebylex))
        .summary("ZRANGE with BYLEX."),
    Command::new("zrevrange", -4, &[ReadOnly], Run::Keys(Keys::one(READ), zrevrange))
        .summary("ZRANGE with REV."),
    Command::new("zrevrangebyscore", -4, &[ReadOnly], Run::Keys(Keys::one(READ), zrevrangebyscore))
        .summary("ZRANGE with BYSCORE and REV."),
    Command::new("zrevrangebylex", -4, &[ReadOnly], Run::Keys(Keys::one(READ), zrevrangebylex))
        .summary("ZRANGE with BYLEX and REV."),
    Command::new("zpopmin", -2, &[Write, Fast], Run::Keys(Keys::one(READ_DELETE), zpopmin))
        .summary("Takes the lowest members."),
    Command::new("zpopmax", -2, &[Write, Fast], Run::Keys(Keys::one(READ_DELETE), zpopmax))
        .summary("Takes the highest members."),
    Command::new("zmpop", -4, &[Write], Run::Keys(Keys::announced_at(1, READ_DELETE), zmpop))
        .summary("Takes members from the first of some sorted sets that has any."),
    Command::new("bzpopmin", -3, &[Write, Blocking, Fast], Run::Keys(Keys::all_but_last(READ_DELETE), bzpopmin))
        .summary("Takes the lowest member of any of some sorted sets, or waits for one."),
    Command::new("bzpopmax", -3, &[Write, Blocking, Fast], Run::Keys(Keys::all_but_last(READ_DELETE), bzpopmax))
        .summary("Takes the highest member of any of some sorted sets, or waits for one."),
    Command::new("bzmpop", -5, &[Write, Blocking], Run::Keys(Keys::announced_at(2, READ_DELETE), bzmpop))
        .summary("ZMPOP that waits for a member."),
    Command::new("zinter", -3, &[ReadOnly], Run::Keys(COMBINING, zinter))
        .summary("Reads the members that all of some sets have, combining their scores."),
    Command::new("zintercard", -3, &[ReadOnly], Run::Keys(COMBINING, zintercard))
        .summary("Counts the members that all of some sets have."),
    Command::new("zinterstore", -4, &[Write, DenyOom], Run::Keys(STORING, zinterstore))
        .summary("Stores the result of ZINTER."),
    Command::new("zunion", -3, &[ReadOnly], Run::Keys(COMBINING, zunion))
        .summary("Reads the members that any of some sets has, combining their scores."),
    Command::new("zunionstore", -4, &[Write, DenyOom], Run::Keys(STORING, zunionstore))
        .summary("Stores the result of ZUNION."),
    Command::new("zdiff", -3, &[ReadOnly], Run::Keys(COMBINING, zdiff))
        .summary("Reads the members that only the first of some sets has."),
    Command::new("zdiffstore", -4, &[Write, DenyOom], Run::Keys(STORING, zdiffstore))
        .summary("Stores the result of ZDIFF."),
]};

const COPYING: Keys = Keys::one(READ).from(2).after(1, REPLACE);
const COMBINING: Keys = Keys::announced_at(1, READ);
const STORING: Keys = Keys::announced_at(2, READ).after(1, REPLACE);

/// How an array shows members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Members,
    /// Each member and then its score.
    Flat,
    /// An array of two for each.
    Pairs,
}

impl Layout {
    fn usual(with_scores: bool, reply: &Reply) -> Self {
        match (with_scores, reply.version()) {
            (false, _) => Self::Members,
            (true, Version::Resp2) => Self::Flat,
            (true, Version::Resp3) => Self::Pairs,
        }
    }

    /// The items that one member takes up in the array.
    fn width(self) -> usize {
        if self == Self::Flat { 2 } else { 1 }
    }

    fn write(self, (member, score): Scored<'_>, reply: &mut Reply) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.bulk(member);
        if self != Self::Members {
            reply.double(score);
        }
    }

    fn write_all<'a>(
        self,
        len: usize,
        members: impl Iterator<Item = Scored<'a>>,
        reply: &mut Reply,
    ) {
        reply.array(len * self.width());
        members.for_each(|member| self.write(member, reply));
    }
}
