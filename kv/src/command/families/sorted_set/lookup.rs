//! Reading members other than by range.

use rdma_kv_protocol::resp::{Encoder, Version};
use rdma_kv_store::collections::{Order, Scored, SortedSet};
use rdma_kv_store::{Collection, Db, Kind};

use super::{Layout, score};
use crate::buffer::Reply;
use crate::command::args::Keyword;
use crate::command::families::sample::{Urn, Wanted};
use crate::command::families::scan::{self, ScanOptions};
use crate::command::{Args, Error, Result};

pub(super) fn zcard(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.read_as(args.key())?.map_or(0, SortedSet::len));
    Ok(())
}

pub(super) fn zscore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let set = db.read_as::<SortedSet>(args.key())?;
    for member in args.rest(2) {
        match set.and_then(|set| set.score(member)) {
            Some(score) => reply.double(score),
            None => reply.null(),
        }
    }
    Ok(())
}

pub(super) fn zmscore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    zscore(db, args, reply)
}

pub(super) fn zrank(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    rank(Order::Ascending, db, args, reply)
}

pub(super) fn zrevrank(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    rank(Order::Descending, db, args, reply)
}

fn rank(order: Order, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 4 {
        return Err(Error::ARITY);
    }
    let with_score = ends_with(b"withscore", args)?;
    let found = db.read_as::<SortedSet>(args.key())?.and_then(|set| {
        let (rank, score) = set.rank(&args[2])?;
        Some((order.ranks(rank..rank + 1, set.len()).start, score))
    });
    match (found, with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.count(rank),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
    }
    Ok(())
}

/// Whether `option` follows the key and one more argument. Nothing else may.
fn ends_with(option: &[u8], args: Args<'_>) -> Result<bool> {
    match args.len() {
        3 => Ok(false),
        4 if Keyword::new(&args[3]).get() == option => Ok(true),
        _ => Err(Error::SYNTAX),
    }
}

pub(super) fn zrandmember(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    /// Unlike a score, its bits can be hashed.
    fn hashable((member, score): Scored<'_>) -> (&[u8], u64) {
        (member, score.to_bits())
    }

    let Some(wanted) = args.get(2).map(Wanted::parse).transpose()? else {
        reply.optional(db.read_as(args.key())?.and_then(SortedSet::random).map(|it| it.0));
        return Ok(());
    };
    let with_scores = ends_with(b"withscores", args)?;
    if with_scores && wanted.count() > i64::MAX as usize / 2 {
        return Err(Error::Fixed("ERR value is out of range"));
    }
    let Some(set) = db.read_as::<SortedSet>(args.key())? else {
        reply.array(0);
        return Ok(());
    };
    let layout = Layout::usual(with_scores, reply);
    let urn =
        Urn { len: set.len(), all: set.iter().map(hashable), draw: || set.random().map(hashable) };
    urn.reply(wanted, layout.width(), reply, |(member, bits), reply| {
        layout.write((member, f64::from_bits(bits)), reply)
    })
}

pub(super) fn zscan(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let cursor = scan::cursor(&args[2])?;
    let Some(set) = db.read_as::<SortedSet>(args.key())? else {
        scan::write_cursor(0, reply);
        reply.array(0);
        return Ok(());
    };
    let options = ScanOptions::parse(args.rest(3), Some(Kind::SortedSet))?;
    let mut found = Vec::new();
    let next = set.scan(cursor, options.count, |it| {
        found.extend(options.matches(it.0).then_some(it));
    });
    scan::write_cursor(next, reply);
    reply.array(found.len() * if options.names_only { 1 } else { 2 });
    // Scores are strings even in RESP3, and Valkey gives those of a large set more digits.
    let mut strings = Encoder::new(reply.get_mut(), Version::Resp2);
    for (member, score) in found {
        strings.bulk(member);
        match (options.names_only, set.is_compact()) {
            (true, _) => {}
            (false, true) => strings.double(score),
            (false, false) => strings.bulk(score::in_full(score).as_bytes()),
        }
    }
    Ok(())
}
