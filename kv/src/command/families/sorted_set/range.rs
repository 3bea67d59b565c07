//! Reading, counting, copying and removing ranges of members.

use std::ops::Range;

use rdma_kv_store::collections::Order::{self, Ascending, Descending};
use rdma_kv_store::collections::SortedSet;
use rdma_kv_store::{Collection, Db};

use super::Layout;
use super::bounds::{Bounds, By};
use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Error, Result};

pub(super) fn zrange(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(None, db, args, reply)
}

pub(super) fn zrangebyscore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(Some((By::Score, Ascending)), db, args, reply)
}

pub(super) fn zrangebylex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(Some((By::Lex, Ascending)), db, args, reply)
}

pub(super) fn zrevrange(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(Some((By::Rank, Descending)), db, args, reply)
}

pub(super) fn zrevrangebyscore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(Some((By::Score, Descending)), db, args, reply)
}

pub(super) fn zrevrangebylex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(Some((By::Lex, Descending)), db, args, reply)
}

pub(super) fn zrangestore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (query, limits) = (Query::parse(None, args)?, &db.tuning.limits);
    let source = db.read_as::<SortedSet>(args.nth_key(1))?;
    let ranks = source.map_or(0..0, |set| query.ranks(set));
    let members = source.into_iter().flat_map(|set| set.range(ranks.clone(), Ascending));
    let copy = SortedSet::of_sorted(&Vec::from_iter(members), limits);
    reply.count(copy.len());
    db.store(args.key(), copy, "zrangestore");
    record_by_rank(db, &[b"ZRANGESTORE", &args[1], &args[2]], ranks);
    Ok(())
}

pub(super) fn zcount(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    count(By::Score, db, args, reply)
}

pub(super) fn zlexcount(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    count(By::Lex, db, args, reply)
}

pub(super) fn zremrangebyrank(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    remove(By::Rank, "zremrangebyrank", db, args, reply)
}

pub(super) fn zremrangebyscore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    remove(By::Score, "zremrangebyscore", db, args, reply)
}

pub(super) fn zremrangebylex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    remove(By::Lex, "zremrangebylex", db, args, reply)
}

/// The arguments of `ZRANGE` and its kin.
struct Query<'a> {
    bounds: Bounds<'a>,
    order: Order,
    /// How many of the members within the bounds to pass over, and the most to take after those.
    limit: (usize, usize),
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `implied` is what the command's name says, which its options then may not.
    fn parse(implied: Option<(By, Order)>, args: Args<'a>) -> Result<Self> {
        let (first, stores) = (1 + args.keys().len(), args.keys().len() > 1);
        let (mut by, mut order) = implied.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        let mut at = first + 2;
        while let Some(option) = args.get(at) {
            match Keyword::new(option).get() {
                b"withscores" if !stores => with_scores = true,
                b"rev" if order.is_none() => order = Some(Descending),
                b"byscore" if by.is_none() => by = Some(By::Score),
                b"bylex" if by.is_none() => by = Some(By::Lex),
                b"limit" if at + 2 < args.len() => {
                    (offset, count) = (integer(&args[at + 1])?, integer(&args[at + 2])?);
                    at += 2;
                }
                _ => return Err(Error::SYNTAX),
            }
            at += 1;
        }
        let (by, order) = (by.unwrap_or(By::Rank), order.unwrap_or(Ascending));
        match by {
            By::Rank if count != -1 => {
                return Err(Error::Fixed(
                    "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                ));
            }
            By::Lex if with_scores => {
                return Err(Error::Fixed(
                    "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
                ));
            }
            By::Rank => offset = 0,
            By::Score | By::Lex => {}
        }
        let bounds = Bounds::parse(by, order, args.at(first), args.at(first + 1))?;
        // A negative offset passes over everything, and a negative count takes everything.
        let limit = [offset, count].map(|it| usize::try_from(it).unwrap_or(usize::MAX)).into();
        Ok(Self { bounds, order, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let (within, (offset, count)) = (self.bounds.ranks(set), self.limit);
        let len = within.len();
        let taken = self.order.ranks(offset.min(len)..offset.saturating_add(count).min(len), len);
        within.start + taken.start..within.start + taken.end
    }
}

fn show(
    implied: Option<(By, Order)>,
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let query = Query::parse(implied, args)?;
    let Some(set) = db.read_as::<SortedSet>(args.key())? else {
        reply.array(0);
        return Ok(());
    };
    let (ranks, layout) = (query.ranks(set), Layout::usual(query.with_scores, reply));
    layout.write_all(ranks.len(), set.range(ranks, query.order), reply);
    Ok(())
}

fn count(by: By, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let bounds = Bounds::parse(by, Ascending, &args[2], &args[3])?;
    reply.count(db.read_as(args.key())?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

fn remove(
    by: By,
    event: &'static str,
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let bounds = Bounds::parse(by, Ascending, &args[2], &args[3])?;
    let ranks = db.edit(args.key(), |set: &mut SortedSet, edit| {
        let ranks = bounds.ranks(set);
        if !ranks.is_empty() {
            set.remove_range(ranks.clone());
            edit.made(event);
        }
        ranks
    })?;
    reply.count(ranks.len());
    if !ranks.is_empty() {
        record_by_rank(db, &[b"ZREMRANGEBYRANK", &args[1]], ranks);
    }
    Ok(())
}

/// Tells replicas `command`, followed by the ranks. Among members of different scores, what a range
/// of their bytes takes depends on how the set is searched.
fn record_by_rank(db: &mut Db<'_>, command: &[&[u8]], ranks: Range<usize>) {
    if db.is_journaled() {
        let ends = if ranks.is_empty() { [1, 0] } else { [ranks.start, ranks.end - 1] };
        let [first, last] = ends.map(|rank| rank.to_string());
        db.record(&[command, &[first.as_bytes(), last.as_bytes()]].concat());
    }
}
