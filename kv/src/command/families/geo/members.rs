//! Adding members, and looking them up by name.

use rdma_kv_store::Db;
use rdma_kv_store::collections::SortedSet;

use super::decimal::{write_distance, write_point};
use super::grid;
use super::point::{Point, Unit};
use crate::buffer::Reply;
use crate::command::args::Keyword;
use crate::command::{Args, Error, Result};

pub(super) fn geoadd(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (mut only_new, mut only_existing, mut counts_changes) = (false, false, false);
    let mut first = 2;
    for word in args.rest(2) {
        match Keyword::new(word).get() {
            b"nx" => only_new = true,
            b"xx" => only_existing = true,
            b"ch" => counts_changes = true,
            _ => break,
        }
        first += 1;
    }
    if first == args.len() || !(args.len() - first).is_multiple_of(3) || (only_new && only_existing)
    {
        return Err(Error::SYNTAX);
    }
    let mut members = (first..args.len()).step_by(3).map(|at| {
        Point::parse(&args[at], &args[at + 1]).map(|point| (args.at(at + 2), grid::score(point)))
    });
    // Nothing changes unless every position is good. One member, the usual case, allocates nothing.
    let (first, others) = (members.next().transpose()?, members.collect::<Result<Vec<_>>>()?);
    let count = db.edit(args.key(), |set: &mut SortedSet, edit| {
        let mut count = 0;
        for (member, score) in first.into_iter().chain(others) {
            if set.score(member).map_or(!only_existing, |old| !only_new && old != score) {
                count += usize::from(set.insert(member, score, edit.limits) || counts_changes);
                edit.made("zadd");
            }
        }
        count
    })?;
    reply.count(count);
    Ok(())
}

pub(super) fn geopos(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show_each(db, args, reply, |point, reply| match point {
        Some(point) => write_point(point, reply),
        None => reply.null_array(),
    })
}

pub(super) fn geohash(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show_each(db, args, reply, |point, reply| match point {
        Some(point) => reply.bulk(&grid::geohash(point)),
        None => reply.null(),
    })
}

pub(super) fn geodist(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 5 {
        return Err(Error::SYNTAX);
    }
    let unit = args.get(4).map_or(Ok(Unit::METRE), Unit::parse)?;
    let set = db.read_as::<SortedSet>(args.key())?;
    match set.and_then(|set| locate(set, &args[2]).zip(locate(set, &args[3]))) {
        Some((from, to)) => write_distance(unit.measure(from.distance(to)), reply),
        None => reply.null(),
    }
    Ok(())
}

pub(super) fn locate(set: &SortedSet, member: &[u8]) -> Option<Point> {
    set.score(member).map(grid::position)
}

fn show_each(
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
    show: impl Fn(Option<Point>, &mut Reply),
) -> Result {
    let set = db.read_as::<SortedSet>(args.key())?;
    reply.array(args.len() - 2);
    for member in args.rest(2) {
        show(set.and_then(|set| locate(set, member)), reply);
        reply.check_size()?;
    }
    Ok(())
}
