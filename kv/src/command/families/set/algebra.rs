//! Intersections, unions and differences. A missing key is an empty set.
//!
//! Each takes time in proportion to the sizes of its sets at most, however often it names them.

use std::ptr;

use ahash::AHashSet;
use rdma_kv_store::collections::Set;
use rdma_kv_store::{Collection, Db, Entry, Key};

use crate::buffer::Reply;
use crate::command::args::{Keyword, at_least, key_count};
use crate::command::{Args, Error, Result};

type Operation = for<'a> fn(&[Option<&'a Set>]) -> Vec<&'a [u8]>;

pub(super) fn sinter(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(intersection, db, args, reply)
}

pub(super) fn sunion(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(union, db, args, reply)
}

pub(super) fn sdiff(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    show(difference, db, args, reply)
}

pub(super) fn sinterstore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    store(intersection, "sinterstore", db, args, reply)
}

pub(super) fn sunionstore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    store(union, "sunionstore", db, args, reply)
}

pub(super) fn sdiffstore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    store(difference, "sdiffstore", db, args, reply)
}

pub(super) fn sintercard(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = key_count(&args[1])?;
    if count != args.keys().len() {
        return Err(Error::Fixed("ERR Number of keys can't be greater than number of args"));
    }
    let (mut options, mut limit) = (args.rest(2 + count), 0);
    while let Some(option) = options.next() {
        limit = match (Keyword::new(option).get(), options.next()) {
            (b"limit", Some(limit)) => at_least(0, limit, "ERR LIMIT can't be negative")?,
            _ => return Err(Error::SYNTAX),
        };
    }
    let limit = if limit == 0 { usize::MAX } else { limit };
    reply.count(common(&read(db, args.keys())?).take(limit).count());
    Ok(())
}

fn show(operation: Operation, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let limits = &db.tuning.limits;
    let mut members = operation(&read(db, args.keys())?);
    Set::sort_integers(&mut members, limits);
    reply.set(members.len());
    members.iter().for_each(|member| reply.bulk(member));
    Ok(())
}

fn store(
    operation: Operation,
    event: &'static str,
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let limits = &db.tuning.limits;
    let set = Set::of_distinct(operation(&read(db, args.keys().skip(1))?), limits);
    reply.count(set.len());
    db.store(args.key(), set, event);
    Ok(())
}

fn read<'a, 'k>(
    db: &'a mut Db<'_>,
    keys: impl Iterator<Item = Key<'k>> + Clone,
) -> Result<Vec<Option<&'a Set>>> {
    db.read_all(keys)
        .into_iter()
        .map(|entry| Ok(entry.map(Entry::collection).transpose()?))
        .collect()
}

/// Those that exist, once each and the smallest first.
fn by_size<'a>(sets: &[Option<&'a Set>]) -> Vec<&'a Set> {
    let mut sets: Vec<&Set> = sets.iter().copied().flatten().collect();
    sets.sort_unstable_by_key(|&set| (set.len(), ptr::from_ref(set)));
    sets.dedup_by_key(|set| ptr::from_ref(*set));
    sets
}

fn common<'a>(sets: &[Option<&'a Set>]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let sets = if sets.iter().all(Option::is_some) { by_size(sets) } else { Vec::new() };
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn intersection<'a>(sets: &[Option<&'a Set>]) -> Vec<&'a [u8]> {
    common(sets).collect()
}

fn union<'a>(sets: &[Option<&'a Set>]) -> Vec<&'a [u8]> {
    let mut seen = AHashSet::new();
    by_size(sets).into_iter().flat_map(Set::iter).filter(|&member| seen.insert(member)).collect()
}

fn difference<'a>(sets: &[Option<&'a Set>]) -> Vec<&'a [u8]> {
    let [Some(first), others @ ..] = sets else { return Vec::new() };
    // Each other set costs its own size or the first's, whichever is less.
    let others = by_size(others);
    let (small, large) = others.split_at(others.partition_point(|set| set.len() < first.len()));
    let excluded: AHashSet<_> = small.iter().flat_map(|set| set.iter()).collect();
    first
        .iter()
        .filter(|it| !excluded.contains(it) && !large.iter().any(|set| set.contains(it)))
        .collect()
}
