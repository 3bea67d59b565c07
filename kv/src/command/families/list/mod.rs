//! Lists.

mod pop;
mod position;

use std::ops::Range;

use rdma_kv_store::collections::{End, List};
use rdma_kv_store::{Collection, Db, Events, Key};

use self::pop::{blmove, blmpop, blpop, brpop, brpoplpush, lmove, lmpop, lpop, rpop, rpoplpush};
use self::position::lpos;
use crate::buffer::Reply;
use crate::command::Flag::{Blocking, DenyOom, Fast, ReadOnly, Write};
use crate::command::args::{Keyword, integer, integer_in};
use crate::command::keys::{EXTEND, INSPECT, READ, READ_DELETE, SHRINK, UPDATE};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "list", category: Some("list"), commands: &[
    Command::new("lpush", -3, &[Write, DenyOom, Fast], Run::Keys(Keys::one(EXTEND), lpush))
        .summary("Adds elements on the left."),
    Command::new("rpush", -3, &[Write, DenyOom, Fast], Run::Keys(Keys::one(EXTEND), rpush))
        .summary("Adds elements on the right."),
    Command::new("lpushx", -3, &[Write, DenyOom, Fast], Run::Keys(Keys::one(EXTEND), lpushx))
        .summary("Adds elements on the left, if the list exists."),
    Command::new("rpushx", -3, &[Write, DenyOom, Fast], Run::Keys(Keys::one(EXTEND), rpushx))
        .summary("Adds elements on the right, if the list exists."),
    Command::new("linsert", 5, &[Write, DenyOom], Run::Keys(Keys::one(EXTEND), linsert))
        .summary("Adds an element before or after another."),
    Command::new("lset", 4, &[Write, DenyOom], Run::Keys(Keys::one(UPDATE), lset))
        .summary("Replaces the element at an index."),
    Command::new("lrem", 4, &[Write], Run::Keys(Keys::one(SHRINK), lrem))
        .summary("Removes copies of an element."),
    Command::new("ltrim", 4, &[Write], Run::Keys(Keys::one(SHRINK), ltrim))
        .summary("Removes the elements outside a range."),
    Command::new("llen", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), llen))
        .summary("Counts the elements."),
    Command::new("lindex", 3, &[ReadOnly], Run::Keys(Keys::one(READ), lindex))
        .summary("Reads the element at an index."),
    Command::new("lrange", 4, &[ReadOnly], Run::Keys(Keys::one(READ), lrange))
        .summary("Reads the elements in a range."),
    Command::new("lpos", -3, &[ReadOnly], Run::Keys(Keys::one(READ), lpos))
        .summary("Finds the indexes of an element."),
    Command::new("lpop", -2, &[Write, Fast], Run::Keys(Keys::one(READ_DELETE), lpop))
        .summary("Takes elements from the left."),
    Command::new("rpop", -2, &[Write, Fast], Run::Keys(Keys::one(READ_DELETE), rpop))
        .summary("Takes elements from the right."),
    Command::new("lmpop", -4, &[Write], Run::Keys(Keys::announced_at(1, READ_DELETE), lmpop))
        .summary("Takes elements from the first of some lists that has any."),
    Command::new("lmove", 5, &[Write, DenyOom], Run::Keys(Keys::MOVING, lmove))
        .summary("Moves an element from an end of one list to an end of another."),
    Command::new("rpoplpush", 3, &[Write, DenyOom], Run::Keys(Keys::MOVING, rpoplpush))
        .summary("LMOVE from the right to the left."),
    Command::new("blpop", -3, &[Write, Blocking], Run::Keys(Keys::all_but_last(READ_DELETE), blpop))
        .summary("Takes an element from the left of any of some lists, or waits for one."),
    Command::new("brpop", -3, &[Write, Blocking], Run::Keys(Keys::all_but_last(READ_DELETE), brpop))
        .summary("Takes an element from the right of any of some lists, or waits for one."),
    Command::new("blmpop", -5, &[Write, Blocking], Run::Keys(Keys::announced_at(2, READ_DELETE), blmpop))
        .summary("LMPOP that waits for an element."),
    Command::new("blmove", 6, &[Write, DenyOom, Blocking], Run::Keys(Keys::MOVING, blmove))
        .summary("LMOVE that waits for an element."),
    Command::new("brpoplpush", 4, &[Write, DenyOom, Blocking], Run::Keys(Keys::MOVING, brpoplpush))
        .summary("RPOPLPUSH that waits for an element."),
]};

fn lpush(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(push(db, args.key(), End::Left, args.rest(2))?);
    Ok(())
}

fn rpush(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(push(db, args.key(), End::Right, args.rest(2))?);
    Ok(())
}

fn lpushx(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    push_existing(End::Left, db, args, reply)
}

fn rpushx(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    push_existing(End::Right, db, args, reply)
}

fn push_existing(end: End, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let exists = db.get_as::<List>(args.key())?.is_some();
    reply.count(if exists { push(db, args.key(), end, args.rest(2))? } else { 0 });
    Ok(())
}

/// Returns the new length.
fn push<'a>(
    db: &mut Db<'_>,
    key: Key<'_>,
    end: End,
    elements: impl IntoIterator<Item = &'a [u8]>,
) -> Result<usize> {
    Ok(db.edit(key, |list: &mut List, edit| {
        elements.into_iter().for_each(|element| list.push(end, element, edit.limits));
        edit.made(if end == End::Left { "lpush" } else { "rpush" });
        list.len()
    })?)
}

fn linsert(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let shift = match Keyword::new(&args[2]).get() {
        b"before" => 0,
        b"after" => 1,
        _ => return Err(Error::SYNTAX),
    };
    Ok(db.edit(args.key(), |list: &mut List, edit| {
        let Some(pivot) = list.iter().position(|element| *element == args[3]) else {
            return reply.integer(if list.len() == 0 { 0 } else { -1 });
        };
        list.insert(pivot + shift, &args[4], edit.limits);
        edit.made("linsert");
        reply.count(list.len());
    })?)
}

fn lset(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    db.edit(args.key(), |list: &mut List, edit| {
        if list.len() == 0 {
            return Err(Error::NO_SUCH_KEY);
        }
        let index = resolve(integer(&args[2])?, list.len()).filter(|&index| index < list.len());
        list.set(index.ok_or(Error::Fixed("ERR index out of range"))?, &args[3], edit.limits);
        edit.made("lset");
        reply.ok();
        Ok(())
    })?
}

fn lrem(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (end, count) = directed(&args[2])?;
    Ok(db.edit(args.key(), |list: &mut List, edit| {
        let removed = list.remove_equal(&args[3], end, all_if_zero(count), edit.limits);
        if removed > 0 {
            edit.made("lrem");
        }
        reply.count(removed);
    })?)
}

fn ltrim(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (first, last) = (integer(&args[2])?, integer(&args[3])?);
    reply.ok();
    let Some(len) = db.get_as(args.key())?.map(List::len) else { return Ok(()) };
    let kept = range(first, last, len);
    if kept.len() == len {
        // Subscribers hear of it, but to WATCH it is no change.
        db.notify(Events::LIST, "ltrim", args.key().bytes);
        return Ok(());
    }
    Ok(db.edit(args.key(), |list: &mut List, edit| {
        list.remove(kept.end..len, edit.limits);
        list.remove(0..kept.start, edit.limits);
        edit.made("ltrim");
    })?)
}

fn llen(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.read_as(args.key())?.map_or(0, List::len));
    Ok(())
}

fn lindex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.optional(match db.read_as::<List>(args.key())? {
        Some(list) => resolve(integer(&args[2])?, list.len()).and_then(|index| list.get(index)),
        None => None,
    });
    Ok(())
}

fn lrange(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (first, last) = (integer(&args[2])?, integer(&args[3])?);
    let list = db.read_as(args.key())?;
    let range = range(first, last, list.map_or(0, List::len));
    reply.array(range.len());
    list.iter().flat_map(|list| list.range(range.clone())).for_each(|element| reply.bulk(element));
    Ok(())
}

/// A negative index counts from the right, and is `None` if that takes it past the left end.
fn resolve(index: i64, len: usize) -> Option<usize> {
    usize::try_from(index).ok().or_else(|| len.checked_add_signed(index as isize))
}

/// The part of a list that lies from index `first` to index `last`.
pub(super) fn range(first: i64, last: i64, len: usize) -> Range<usize> {
    let end = resolve(last, len).map_or(0, |last| len.min(last + 1));
    resolve(first, len).unwrap_or(0).min(end)..end
}

/// A number whose sign tells from which end to count.
fn directed(text: &[u8]) -> Result<(End, usize)> {
    let number = integer_in(text, -i64::MAX..=i64::MAX)?;
    Ok((if number < 0 { End::Right } else { End::Left }, number.unsigned_abs() as usize))
}

fn all_if_zero(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}
