//! The commands for intersections, unions and differences, and their options.

use rdma_kv_store::collections::{Scored, SortedSet};
use rdma_kv_store::{Collection, Db};

use super::sources::{self, Aggregate, Source, Term};
use super::{Layout, score};
use crate::buffer::Reply;
use crate::command::args::{Keyword, at_least, integer};
use crate::command::effects::record_result;
use crate::command::{Args, Error, Result};

pub(super) fn zinter(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(Operation::Intersection, db, args, reply)
}

pub(super) fn zunion(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(Operation::Union, db, args, reply)
}

pub(super) fn zdiff(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(Operation::Difference, db, args, reply)
}

pub(super) fn zinterstore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    store(Operation::Intersection, db, args, reply)
}

pub(super) fn zunionstore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    store(Operation::Union, db, args, reply)
}

pub(super) fn zdiffstore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    store(Operation::Difference, db, args, reply)
}

pub(super) fn zintercard(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let sources = read(db, args, 1)?;
    let (mut options, mut limit) = (args.rest(2 + sources.len()), 0);
    while let Some(option) = options.next() {
        limit = match (Keyword::new(option).get(), options.next()) {
            (b"limit", Some(limit)) => at_least(0, limit, "ERR LIMIT can't be negative")?,
            _ => return Err(Error::SYNTAX),
        };
    }
    reply.count(sources::count_common(&sources, if limit == 0 { usize::MAX } else { limit }));
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Intersection,
    Union,
    Difference,
}

fn show(operation: Operation, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (members, with_scores) = evaluate(operation, false, db, args)?;
    Layout::usual(with_scores, reply).write_all(members.len(), members.into_iter(), reply);
    Ok(())
}

fn store(operation: Operation, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let limits = &db.tuning.limits;
    let set = SortedSet::of_sorted(&evaluate(operation, true, db, args)?.0, limits);
    reply.count(set.len());
    db.store(args.key(), set, args.command.name);
    // Weights, a third term and ties between the two zeros all leave room for the order of operations.
    let is_plain_sum = args.keys().len() <= 3 && args.len() == args.keys().len() + 2;
    if operation != Operation::Difference && !is_plain_sum {
        record_result(db, args.key());
    }
    Ok(())
}

/// The sets that the argument at `position` announces.
fn read<'a>(db: &'a mut Db<'_>, args: Args<'_>, position: usize) -> Result<Vec<Source<'a>>> {
    let keys = args.keys().skip(position - 1);
    match integer(&args[position])? {
        ..1 => Err(Error::InCommand("ERR at least 1 input key is needed for")),
        count if count != keys.len() as i64 => Err(Error::SYNTAX),
        _ => db.read_all(keys).into_iter().map(|entry| Ok(Source::of(entry)?)).collect(),
    }
}

/// The resulting members in order, and whether the client wants their scores.
fn evaluate<'a>(
    operation: Operation,
    stores: bool,
    db: &'a mut Db<'_>,
    args: Args<'_>,
) -> Result<(Vec<Scored<'a>>, bool)> {
    let position = 1 + usize::from(stores);
    let sources = read(db, args, position)?;
    let mut terms = Vec::from_iter(sources.iter().map(|&source| Term { source, weight: 1.0 }));
    let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
    let combines = operation != Operation::Difference;
    let mut options = args.rest(position + 1 + sources.len());
    while let Some(option) = options.next() {
        match Keyword::new(option).get() {
            b"weights" if combines && options.len() >= terms.len() => {
                for (term, weight) in terms.iter_mut().zip(&mut options) {
                    term.weight = score::parse(weight)
                        .ok_or(Error::Fixed("ERR weight value is not a float"))?;
                }
            }
            b"aggregate" if combines => {
                aggregate = match Keyword::new(options.next().unwrap_or_default()).get() {
                    b"sum" => Aggregate::Sum,
                    b"min" => Aggregate::Min,
                    b"max" => Aggregate::Max,
                    _ => return Err(Error::SYNTAX),
                };
            }
            b"withscores" if !stores => with_scores = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut members = match operation {
        Operation::Intersection => sources::intersection(terms, aggregate),
        Operation::Union => sources::union(terms, aggregate),
        Operation::Difference => sources::difference(&sources),
    };
    members.sort_unstable_by(|&a, &b| SortedSet::compare(a, b));
    Ok((members, with_scores))
}
