//! Sets.

mod algebra;

use rdma_kv_store::collections::Set;
use rdma_kv_store::{Collection, Db, Key, Kind};

use self::algebra::{sdiff, sdiffstore, sinter, sintercard, sinterstore, sunion, sunionstore};
use super::sample::{Urn, Wanted};
use super::scan::{self, ScanOptions};
use crate::buffer::Reply;
use crate::command::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::command::args::pop_count;
use crate::command::keys::{EXTEND, INSPECT, READ, READ_DELETE, REPLACE, SHRINK};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "set", category: Some("set"), commands: &[
    Command::new("sadd", -3, &[Write, DenyOom, Fast], Run::Keys(Keys::one(EXTEND), sadd))
        .summary("Adds members."),
    Command::new("srem", -3, &[Write, Fast], Run::Keys(Keys::one(SHRINK), srem))
        .summary("Removes members."),
    Command::new("smove", 4, &[Write, Fast], Run::Keys(Keys::MOVING, smove))
        .summary("Moves a member to another set."),
    Command::new("spop", -2, &[Write, Fast], Run::Keys(Keys::one(READ_DELETE), spop))
        .summary("Takes members out at random."),
    Command::new("scard", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), scard))
        .summary("Counts the members."),
    Command::new("sismember", 3, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), sismember))
        .summary("Tells whether a string is a member."),
    Command::new("smismember", -3, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), smismember))
        .summary("Tells which of several strings are members."),
    Command::new("smembers", 2, &[ReadOnly], Run::Keys(Keys::one(READ), smembers))
        .summary("Reads every member."),
    Command::new("srandmember", -2, &[ReadOnly], Run::Keys(Keys::one(READ), srandmember))
        .summary("Picks members at random."),
    Command::new("sscan", -3, &[ReadOnly], Run::Keys(Keys::one(READ), sscan))
        .summary("Walks through the members, a few at a time."),
    Command::new("sinter", -2, &[ReadOnly], Run::Keys(Keys::all(READ), sinter))
        .summary("Reads the members that all of some sets have."),
    Command::new("sintercard", -3, &[ReadOnly], Run::Keys(Keys::announced_at(1, READ), sintercard))
        .summary("Counts the members that all of some sets have."),
    Command::new("sinterstore", -3, &[Write, DenyOom], Run::Keys(STORING, sinterstore))
        .summary("Stores the result of SINTER."),
    Command::new("sunion", -2, &[ReadOnly], Run::Keys(Keys::all(READ), sunion))
        .summary("Reads the members that any of some sets has."),
    Command::new("sunionstore", -3, &[Write, DenyOom], Run::Keys(STORING, sunionstore))
        .summary("Stores the result of SUNION."),
    Command::new("sdiff", -2, &[ReadOnly], Run::Keys(Keys::all(READ), sdiff))
        .summary("Reads the members that only the first of some sets has."),
    Command::new("sdiffstore", -3, &[Write, DenyOom], Run::Keys(STORING, sdiffstore))
        .summary("Stores the result of SDIFF."),
]};

const STORING: Keys = Keys::all(READ).from(2).after(1, REPLACE);

fn sadd(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(add(db, args.key(), args.rest(2))?);
    Ok(())
}

fn srem(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(remove(db, args.key(), args.rest(2), "srem")?);
    Ok(())
}

/// Returns how many were new.
fn add<'a>(
    db: &mut Db<'_>,
    key: Key<'_>,
    members: impl Iterator<Item = &'a [u8]>,
) -> Result<usize> {
    Ok(db.edit(key, |set: &mut Set, edit| {
        let limits = edit.limits;
        members.filter(|member| set.insert(member, limits)).inspect(|_| edit.made("sadd")).count()
    })?)
}

/// Returns how many were there.
fn remove<'a>(
    db: &mut Db<'_>,
    key: Key<'_>,
    members: impl Iterator<Item = &'a [u8]>,
    event: &'static str,
) -> Result<usize> {
    Ok(db.edit(key, |set: &mut Set, edit| {
        members.filter(|member| set.remove(member)).inspect(|_| edit.made(event)).count()
    })?)
}

fn smove(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (source, destination) = (args.key(), args.nth_key(1));
    let Some(is_member) = db.get_as::<Set>(source)?.map(|set| set.contains(&args[3])) else {
        reply.integer(0);
        return Ok(());
    };
    db.get_as::<Set>(destination)?;
    if is_member && source.bytes != destination.bytes {
        remove(db, source, args.rest(3), "srem")?;
        add(db, destination, args.rest(3))?;
    }
    reply.integer(is_member.into());
    Ok(())
}

fn spop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = optional_argument(args)?.map(pop_count).transpose()?;
    let mut members = Vec::new();
    db.edit(args.key(), |set: &mut Set, edit| {
        let taken = count.unwrap_or(1).min(set.len());
        match count {
            Some(_) => reply.set(taken),
            None if taken == 0 => reply.null(),
            None => {}
        }
        if taken == 0 {
            return;
        }
        edit.made("spop");
        if taken == set.len() {
            set.iter().for_each(|member| reply.bulk(member));
            return set.clear();
        }
        members = Vec::from_iter(urn(set).distinct(taken).into_iter().map(Box::<[u8]>::from));
        for member in &members {
            set.remove(member);
            reply.bulk(member);
        }
    })?;
    // Taking all of them is no matter of chance.
    if db.is_journaled() && !members.is_empty() {
        db.record(&Vec::from_iter(
            [b"SREM", &args[1]].into_iter().chain(members.iter().map(|it| &**it)),
        ));
    }
    Ok(())
}

fn srandmember(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let wanted = optional_argument(args)?.map(Wanted::parse).transpose()?;
    match (db.read_as::<Set>(args.key())?, wanted) {
        (set, None) => reply.optional(set.and_then(Set::random)),
        (None, Some(_)) => reply.array(0),
        (Some(set), Some(wanted)) => {
            urn(set).reply(wanted, 1, reply, |member, reply| reply.bulk(member))?
        }
    }
    Ok(())
}

/// The one argument that may follow the key.
fn optional_argument(args: Args<'_>) -> Result<Option<&[u8]>> {
    if args.len() > 3 { Err(Error::SYNTAX) } else { Ok(args.rest(2).next()) }
}

fn urn<'a>(set: &'a Set) -> Urn<impl Iterator<Item = &'a [u8]>, impl FnMut() -> Option<&'a [u8]>> {
    Urn { len: set.len(), all: set.iter(), draw: || set.random() }
}

fn scard(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.read_as(args.key())?.map_or(0, Set::len));
    Ok(())
}

fn sismember(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let set = db.read_as::<Set>(args.key())?;
    args.rest(2)
        .for_each(|member| reply.integer(set.is_some_and(|set| set.contains(member)).into()));
    Ok(())
}

fn smismember(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    sismember(db, args, reply)
}

fn smembers(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let set = db.read_as(args.key())?;
    reply.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| reply.bulk(member));
    Ok(())
}

fn sscan(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (cursor, mut found, mut next) = (scan::cursor(&args[2])?, Vec::new(), 0);
    if let Some(set) = db.read_as::<Set>(args.key())? {
        let options = ScanOptions::parse(args.rest(3), Some(Kind::Set))?;
        next = set.scan(cursor, options.count, |member| {
            found.extend(options.matches(member).then_some(member))
        });
    }
    scan::write_page(next, &found, reply);
    Ok(())
}
