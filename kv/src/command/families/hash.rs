//! Hashes.

use rdma_kv_protocol::resp::{Version, parse_integer};
use rdma_kv_store::collections::Hash;
use rdma_kv_store::collections::hash::Fields;
use rdma_kv_store::{Collection, Db, Expiry, Kind};

use super::hash_expiry::{FIELD_COUNT, effects, field_list};
use super::sample::{Urn, Wanted};
use super::scan::{self, ScanOptions};
use crate::buffer::Reply;
use crate::command::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::command::args::{Keyword, integer};
use crate::command::keys::{EXTEND, INSPECT, READ, READ_DELETE, READ_UPDATE, SHRINK, UPDATE};
use crate::command::long_double::LongDouble;
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "hash", category: Some("hash"), commands: &[
    Command::new("hset", -4, &[Write, DenyOom, Fast], Run::Keys(Keys::one(UPDATE), hset))
        .summary("Writes fields, and counts the new ones."),
    Command::new("hmset", -4, &[Write, DenyOom, Fast], Run::Keys(Keys::one(UPDATE), hmset))
        .summary("Writes fields."),
    Command::new("hsetnx", 4, &[Write, DenyOom, Fast], Run::Keys(Keys::one(EXTEND), hsetnx))
        .summary("Writes a field unless it exists."),
    Command::new("hincrby", 4, &[Write, DenyOom, Fast], Run::Keys(Keys::one(READ_UPDATE), hincrby))
        .summary("Adds to the integer in a field."),
    Command::new("hincrbyfloat", 4, &[Write, DenyOom, Fast], Run::Keys(Keys::one(READ_UPDATE), hincrbyfloat))
        .summary("Adds to the floating-point number in a field."),
    Command::new("hdel", -3, &[Write, Fast], Run::Keys(Keys::one(SHRINK), hdel))
        .summary("Removes fields."),
    Command::new("hgetdel", -5, &[Write, Fast], Run::Keys(Keys::one(READ_DELETE), hgetdel))
        .summary("Reads fields and removes them."),
    Command::new("hget", 3, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), hget))
        .summary("Reads a field."),
    Command::new("hmget", -3, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), hmget))
        .summary("Reads several fields."),
    Command::new("hexists", 3, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), hexists))
        .summary("Tells whether a field exists."),
    Command::new("hstrlen", 3, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), hstrlen))
        .summary("Counts the bytes of a field's value."),
    Command::new("hlen", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), hlen))
        .summary("Counts the fields."),
    Command::new("hgetall", 2, &[ReadOnly], Run::Keys(Keys::one(READ), hgetall))
        .summary("Reads every field with its value."),
    Command::new("hkeys", 2, &[ReadOnly], Run::Keys(Keys::one(READ), hkeys))
        .summary("Names every field."),
    Command::new("hvals", 2, &[ReadOnly], Run::Keys(Keys::one(READ), hvals))
        .summary("Reads every value."),
    Command::new("hrandfield", -2, &[ReadOnly], Run::Keys(Keys::one(READ), hrandfield))
        .summary("Picks fields at random."),
    Command::new("hscan", -3, &[ReadOnly], Run::Keys(Keys::one(READ), hscan))
        .summary("Walks through the fields, a few at a time."),
]};

fn hset(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(set_fields(db, args)?);
    Ok(())
}

fn hmset(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    set_fields(db, args)?;
    reply.ok();
    Ok(())
}

/// Returns how many are new.
fn set_fields(db: &mut Db<'_>, args: Args<'_>) -> Result<usize> {
    if args.len() % 2 == 1 {
        return Err(Error::ARITY);
    }
    Ok(db.edit_hash(args.key(), |hash| {
        hash.announce(&["hset"]);
        let pairs = (2..args.len()).step_by(2);
        pairs.filter(|&at| hash.set(&args[at], &args[at + 1], Expiry::Never)).count()
    })?)
}

fn hsetnx(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (is_new, had_deadlines) = db.edit_hash(args.key(), |hash| {
        let (is_new, had_deadlines) = (hash.fields().get(&args[2]).is_none(), hash.has_deadlines());
        if is_new {
            hash.set(&args[2], &args[3], Expiry::Never);
            hash.announce(&["hset"]);
        }
        (is_new, had_deadlines)
    })?;
    if is_new && had_deadlines {
        effects::written(db, args.key(), &[&args[2], &args[3]]);
    }
    reply.integer(is_new.into());
    Ok(())
}

fn hincrby(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (amount, mut digits) = (integer(&args[3])?, itoa::Buffer::new());
    let (sum, had_deadlines) = db.edit_hash(args.key(), |hash| -> Result<_> {
        let old = hash.fields().get(&args[2]).map_or(Some(0), parse_integer);
        let sum = old.ok_or(Error::Fixed("ERR hash value is not an integer"))?.checked_add(amount);
        let sum = sum.ok_or(Error::Fixed("ERR increment or decrement would overflow"))?;
        let had_deadlines = hash.has_deadlines();
        hash.set(&args[2], digits.format(sum).as_bytes(), Expiry::Keep);
        hash.announce(&["hincrby"]);
        Ok((sum, had_deadlines))
    })??;
    if had_deadlines {
        effects::written(db, args.key(), &[&args[2], digits.format(sum).as_bytes()]);
    }
    reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let amount = LongDouble::parse(&args[3]).ok_or(Error::NOT_FLOAT)?;
    let amount =
        amount.checked_add(LongDouble::ZERO).ok_or(Error::Fixed("ERR value is NaN or Infinity"))?;
    let sum = db.edit_hash(args.key(), |hash| -> Result<String> {
        let old = hash.fields().get(&args[2]).map_or(Some(LongDouble::ZERO), LongDouble::parse);
        let sum = old.ok_or(Error::Fixed("ERR hash value is not a float"))?.checked_add(amount);
        let sum =
            sum.ok_or(Error::Fixed("ERR increment would produce NaN or Infinity"))?.to_string();
        hash.set(&args[2], sum.as_bytes(), Expiry::Keep);
        hash.announce(&["hincrbyfloat"]);
        Ok(sum)
    })??;
    effects::written(db, args.key(), &[&args[2], sum.as_bytes()]);
    reply.text(&sum);
    Ok(())
}

fn hdel(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (mut count, mut removed) = (0, Vec::new());
    db.edit_hash(args.key(), |hash| {
        // A replica would also remove the fields that have expired, which stay here for now.
        let had_deadlines = hash.has_deadlines();
        for field in args.rest(2) {
            if hash.remove(field) {
                hash.announce(&["hdel"]);
                count += 1;
                removed.extend(had_deadlines.then_some(field));
            }
        }
    })?;
    effects::removed(db, args.key(), &removed);
    reply.count(count);
    Ok(())
}

fn hgetdel(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (fields, mut removed) = (field_list(args, FIELD_COUNT)?, Vec::new());
    reply.array(fields.len());
    db.edit_hash(args.key(), |hash| {
        for field in fields {
            reply.optional(hash.fields().get(field));
            if hash.remove(field) {
                hash.announce(&["hdel"]);
                removed.push(field);
            }
        }
    })?;
    // A replica may be a Valkey from before this command.
    effects::removed(db, args.key(), &removed);
    Ok(())
}

/// The value of the field that follows the key.
fn read_field<'a>(db: &'a mut Db<'_>, args: Args<'_>) -> Result<Option<&'a [u8]>> {
    Ok(db.read_hash(args.key())?.and_then(|hash| hash.get(&args[2])))
}

fn hget(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.optional(read_field(db, args)?);
    Ok(())
}

fn hexists(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(read_field(db, args)?.is_some().into());
    Ok(())
}

fn hstrlen(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(read_field(db, args)?.map_or(0, <[u8]>::len));
    Ok(())
}

fn hmget(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let hash = db.read_hash(args.key())?;
    reply.array(args.len() - 2);
    for field in args.rest(2) {
        reply.optional(hash.and_then(|hash| hash.get(field)));
        reply.check_size()?;
    }
    Ok(())
}

/// As `DBSIZE` does with keys, it counts the fields that have expired but not yet gone.
fn hlen(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.read_as(args.key())?.map_or(0, Hash::len));
    Ok(())
}

fn hgetall(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let hash = db.read_hash(args.key())?;
    reply.map(hash.map_or(0, Fields::len));
    hash.into_iter().flat_map(Fields::iter).for_each(|(field, value)| {
        reply.bulk(field);
        reply.bulk(value);
    });
    Ok(())
}

fn hkeys(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let hash = db.read_hash(args.key())?;
    reply.array(hash.map_or(0, Fields::len));
    hash.into_iter().flat_map(Fields::iter).for_each(|(field, _)| reply.bulk(field));
    Ok(())
}

fn hvals(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let hash = db.read_hash(args.key())?;
    reply.array(hash.map_or(0, Fields::len));
    hash.into_iter().flat_map(Fields::iter).for_each(|(_, value)| reply.bulk(value));
    Ok(())
}

fn hrandfield(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let Some(wanted) = args.get(2).map(Wanted::parse).transpose()? else {
        reply.optional(db.read_hash(args.key())?.and_then(Fields::random).map(|(field, _)| field));
        return Ok(());
    };
    let with_values = match args.len() {
        3 => false,
        4 if Keyword::new(&args[3]).get() == b"withvalues" => true,
        _ => return Err(Error::SYNTAX),
    };
    if with_values && wanted.count() > i64::MAX as usize / 2 {
        return Err(Error::Fixed("ERR value is out of range"));
    }
    let Some(hash) = db.read_hash(args.key())?.filter(|hash| hash.len() > 0) else {
        reply.array(0);
        return Ok(());
    };
    let nested = with_values && reply.version() != Version::Resp2;
    let width = if with_values && !nested { 2 } else { 1 };
    let urn = Urn { len: hash.len(), all: hash.iter(), draw: || hash.random() };
    urn.reply(wanted, width, reply, |(field, value), reply| {
        if nested {
            reply.array(2);
        }
        reply.bulk(field);
        if with_values {
            reply.bulk(value);
        }
    })
}

fn hscan(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (cursor, mut found, mut next) = (scan::cursor(&args[2])?, Vec::new(), 0);
    if let Some(hash) = db.read_hash(args.key())? {
        let options = ScanOptions::parse(args.rest(3), Some(Kind::Hash))?;
        next = hash.scan(cursor, options.count, |(field, value)| {
            if options.matches(field) {
                found.push(field);
                found.extend((!options.names_only).then_some(value));
            }
        });
    }
    scan::write_page(next, &found, reply);
    Ok(())
}
