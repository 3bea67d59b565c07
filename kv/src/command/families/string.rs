//! Strings.

use rdma_kv_protocol::resp::Request;
use rdma_kv_protocol::resp::parse_integer;
use rdma_kv_store::{Db, Events, Expiry, Key};

use super::expire::TimeFormat;
use super::lcs::lcs;
use super::set_options::{Condition, Dialect, SetOptions, positive_expiry};
use crate::buffer::Reply;
use crate::command::Flag::{Brief, DenyOom, Fast, Patches, ReadOnly, Write};
use crate::command::args::integer;
use crate::command::keys::{
    Access, CREATE, DELETE, EXTEND, INSPECT, READ, READ_DELETE, READ_UPDATE, REPLACE, UPDATE,
};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "string", category: Some("string"), commands: &[
    Command::new("get", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), get))
        .summary("Reads a string."),
    Command::new("getdel", 2, &[Write, Fast], Run::Keys(Keys::one(READ_DELETE), getdel))
        .summary("Reads a string and removes it."),
    Command::new("getex", -2, &[Write, Fast], Run::Keys(Keys::one(READ_UPDATE), getex))
        .summary("Reads a string and changes when it expires."),
    Command::new("getset", 3, &[Write, DenyOom, Fast], Run::Keys(Keys::one(READ_UPDATE), getset))
        .summary("Writes a string and replies with the old one."),
    Command::new("mget", -2, &[ReadOnly, Fast], Run::Keys(Keys::all(READ), mget))
        .summary("Reads several strings at one instant."),
    Command::new("set", -3, &[Write, DenyOom, Brief], Run::Keys(Keys::one(READ_UPDATE), set))
        .narrowed(set_access)
        .summary("Writes a string, optionally on a condition or with a lifetime."),
    Command::new("setnx", 3, &[Write, DenyOom, Fast], Run::Keys(Keys::one(CREATE), msetnx))
        .summary("Writes a string unless its key exists."),
    Command::new("setex", 4, &[Write, DenyOom, Brief], Run::Keys(Keys::one(REPLACE), setex))
        .summary("Writes a string that lives for some seconds."),
    Command::new("psetex", 4, &[Write, DenyOom, Brief], Run::Keys(Keys::one(REPLACE), psetex))
        .summary("Writes a string that lives for some milliseconds."),
    Command::new("mset", -3, &[Write, DenyOom], Run::Keys(Keys::all(REPLACE).paired(), mset))
        .summary("Writes several strings at one instant."),
    Command::new("msetnx", -3, &[Write, DenyOom], Run::Keys(Keys::all(CREATE).paired(), msetnx))
        .summary("Writes several strings unless any of their keys exists."),
    Command::new("msetex", -4, &[Write, DenyOom], Run::Keys(COUNTED_PAIRS, msetex))
        .summary("Writes several strings with one condition and one lifetime."),
    Command::new("delifeq", 3, &[Write, Fast], Run::Keys(Keys::one(DELETE), delifeq))
        .summary("Removes a string if it has the given value."),
    Command::new("strlen", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), strlen))
        .summary("Counts the bytes of a string."),
    Command::new("append", 3, &[Write, DenyOom, Fast, Patches], Run::Keys(Keys::one(EXTEND), append))
        .summary("Adds bytes to the end of a string."),
    Command::new("setrange", 4, &[Write, DenyOom, Patches], Run::Keys(Keys::one(UPDATE), setrange))
        .summary("Writes bytes into a string at an offset."),
    Command::new("getrange", 4, &[ReadOnly], Run::Keys(Keys::one(READ), getrange))
        .summary("Reads part of a string."),
    Command::new("substr", 4, &[ReadOnly], Run::Keys(Keys::one(READ), getrange))
        .summary("Another name for GETRANGE."),
    Command::new("lcs", -3, &[ReadOnly], Run::Keys(Keys::leading(2, READ), lcs))
        .summary("Compares two strings by their longest common subsequence."),
]};

const COUNTED_PAIRS: Keys = Keys::announced_at(1, REPLACE).paired();

fn get(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.string(db.read_text(args.key())?);
    Ok(())
}

fn getdel(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.string(db.read_text(args.key())?);
    db.delete(args.key());
    Ok(())
}

fn getex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let expiry = SetOptions::parse(args.rest(2), Dialect::GetEx)?.expiry(db)?;
    reply.string(db.read_text(args.key())?);
    db.set_expiry(args.key(), expiry.unwrap_or(Expiry::Keep));
    Ok(())
}

fn getset(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.string(db.read_text(args.key())?);
    write(db, args.key(), &args[2], Expiry::Never);
    Ok(())
}

fn mget(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.keys().len());
    for key in args.keys() {
        reply.string(db.read_text(key).unwrap_or(None));
        reply.check_size()?;
    }
    Ok(())
}

/// `SET` reads only with `GET`.
fn set_access(request: Request<'_>) -> Access {
    let reads = request.skip(3).iter().any(|option| option.eq_ignore_ascii_case(b"get"));
    if reads { READ_UPDATE } else { REPLACE }
}

fn set(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return set_with_options(db, args, reply);
    }
    write(db, args.key(), &args[2], Expiry::Never);
    reply.ok();
    Ok(())
}

/// Apart from `set`, where weighing options that are not there would be a twentieth of the work.
#[inline(never)]
fn set_with_options(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, options) = (args.key(), SetOptions::parse(args.rest(3), Dialect::Set)?);
    let expiry = options.expiry(db)?.unwrap_or(Expiry::Never);
    if options.get {
        reply.string(db.read_text(key)?);
    }
    let allowed = options.condition.map_or(Ok(true), |condition| condition.holds(db.get(key)))?;
    if allowed {
        write(db, key, &args[2], expiry);
    }
    match (options.get, allowed) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

#[inline]
pub(super) fn write(db: &mut Db<'_>, key: Key<'_>, value: &[u8], expiry: Expiry) {
    if db.set(key, value, expiry) {
        db.notify(Events::STRING, "set", key.bytes);
        match expiry {
            Expiry::Never => db.record(&[b"SET", key.bytes, value]),
            Expiry::Keep => db.record(&[b"SET", key.bytes, value, b"KEEPTTL"]),
            Expiry::At(at) => {
                db.notify(Events::GENERIC, "expire", key.bytes);
                db.record(&[
                    b"SET",
                    key.bytes,
                    value,
                    b"PXAT",
                    itoa::Buffer::new().format(at.0).as_bytes(),
                ]);
            }
        }
    }
}

fn setex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    set_for(TimeFormat::SECONDS, db, args, reply)
}

fn psetex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    set_for(TimeFormat::MILLIS, db, args, reply)
}

fn set_for(format: TimeFormat, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let expiry = positive_expiry(format, &args[2], db)?;
    write(db, args.key(), &args[3], expiry);
    reply.ok();
    Ok(())
}

fn mset(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    require_pairs(args)?;
    set_pairs(db, args, None, Expiry::Never);
    reply.ok();
    Ok(())
}

fn msetnx(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    require_pairs(args)?;
    reply.integer(set_pairs(db, args, Some(Condition::Absent), Expiry::Never).into());
    Ok(())
}

fn msetex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = parse_integer(&args[1]).filter(|count| (1..=i32::MAX.into()).contains(count));
    let count = count.ok_or(Error::Fixed("ERR invalid numkeys value or out of range"))? as usize;
    if args.keys().len() != count {
        return Err(Error::SYNTAX);
    }
    let options = SetOptions::parse(args.rest(2 + 2 * count), Dialect::MSetEx)?;
    let expiry = options.expiry(db)?.unwrap_or(Expiry::Never);
    reply.integer(set_pairs(db, args, options.condition, expiry).into());
    Ok(())
}

fn require_pairs(args: Args<'_>) -> Result {
    if args.len() % 2 == 1 { Ok(()) } else { Err(Error::ARITY) }
}

/// Writes every pair if `condition` holds for every key, and returns whether it did.
fn set_pairs(
    db: &mut Db<'_>,
    args: Args<'_>,
    condition: Option<Condition<'_>>,
    expiry: Expiry,
) -> bool {
    let allowed =
        condition.is_none_or(|it| args.keys().all(|key| it.holds(db.get(key)).unwrap_or(false)));
    if allowed {
        args.pairs().for_each(|(key, value)| write(db, key, value, expiry));
    }
    allowed
}

fn delifeq(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let removed = Condition::Equal(&args[2]).holds(db.get(args.key()))? && db.delete(args.key());
    if removed {
        // A replica may be a Valkey from before this command.
        db.record(&[b"DEL", &args[1]]);
    }
    reply.integer(removed.into());
    Ok(())
}

fn strlen(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.read_bytes(args.key())?.len());
    Ok(())
}

fn append(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let len = db.get_bytes(args.key())?.map_or(0, <[u8]>::len);
    reply.count(write_at(db, args.key(), len, &args[2], "append")?);
    Ok(())
}

fn setrange(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let offset = usize::try_from(integer(&args[2])?);
    let offset = offset.map_err(|_| Error::Fixed("ERR offset is out of range"))?;
    let len = db.get_bytes(args.key())?.map_or(0, <[u8]>::len);
    let end = if args[3].is_empty() {
        0
    } else {
        write_at(db, args.key(), offset, &args[3], "setrange")?
    };
    reply.count(len.max(end));
    Ok(())
}

/// Returns where the written bytes end.
fn write_at(
    db: &mut Db<'_>,
    key: Key<'_>,
    offset: usize,
    bytes: &[u8],
    event: &str,
) -> Result<usize> {
    let end = offset.saturating_add(bytes.len());
    if end > db.max_string() {
        return Err(Error::TOO_LONG);
    }
    db.edit_text(key, end, |text| {
        text[offset..end].copy_from_slice(bytes);
        true
    })?;
    db.notify(Events::STRING, event, key.bytes);
    Ok(end)
}

fn getrange(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (first, last) = (integer(&args[2])?, integer(&args[3])?);
    let value = db.read_bytes(args.key())?;
    let position = |index: i64| match usize::try_from(index) {
        Ok(index) => index,
        Err(_) => value.len().saturating_sub(index.unsigned_abs() as usize),
    };
    // Both ends could otherwise be clamped to the first byte.
    let reversed = last < first && first < 0;
    let range = position(first)..value.len().min(position(last) + 1);
    reply.bulk(value.get(range).filter(|_| !reversed).unwrap_or_default());
    Ok(())
}
