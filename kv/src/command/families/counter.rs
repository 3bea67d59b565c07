//! Strings that hold numbers.

use rdma_kv_store::{Db, Events, Expiry, Key};

use crate::buffer::Reply;
use crate::command::Flag::{DenyOom, Fast, Write};
use crate::command::args::integer;
use crate::command::keys::READ_UPDATE;
use crate::command::long_double::LongDouble;
use crate::command::{Args, Command, DataHandler, Error, Family, Keys, Result, Run};

pub(super) static FAMILY: Family = Family {
    group: "string",
    category: Some("string"),
    commands: &[
        counter("incr", 2, incr).summary("Adds 1 to an integer."),
        counter("decr", 2, decr).summary("Takes 1 from an integer."),
        counter("incrby", 3, incrby).summary("Adds to an integer."),
        counter("decrby", 3, decrby).summary("Takes from an integer."),
        counter("incrbyfloat", 3, incrbyfloat).summary("Adds to a floating-point number."),
    ],
};

const fn counter(name: &'static str, arity: i8, handler: DataHandler) -> Command {
    Command::new(name, arity, &[Write, DenyOom, Fast], Run::Keys(Keys::one(READ_UPDATE), handler))
}

fn incr(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    add(db, args.key(), 1, reply)
}

fn decr(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    add(db, args.key(), -1, reply)
}

fn incrby(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    add(db, args.key(), integer(&args[2])?, reply)
}

fn decrby(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let amount = integer(&args[2])?.checked_neg();
    add(db, args.key(), amount.ok_or(Error::Fixed("ERR decrement would overflow"))?, reply)
}

fn add(db: &mut Db<'_>, key: Key<'_>, amount: i64, reply: &mut Reply) -> Result {
    let old = db.get_bytes(key)?.map_or(Ok(0), integer)?;
    let sum = old.checked_add(amount);
    let sum = sum.ok_or(Error::Fixed("ERR increment or decrement would overflow"))?;
    db.set(key, itoa::Buffer::new().format(sum).as_bytes(), Expiry::Keep);
    db.notify(Events::STRING, "incrby", key.bytes);
    reply.integer(sum);
    Ok(())
}

fn incrbyfloat(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let old = db.get_bytes(args.key())?.map_or(Ok(LongDouble::ZERO), float)?;
    let sum = old.checked_add(float(&args[2])?);
    let sum = sum.ok_or(Error::Fixed("ERR increment would produce NaN or Infinity"))?.to_string();
    db.set(args.key(), sum.as_bytes(), Expiry::Keep);
    db.notify(Events::STRING, "incrbyfloat", args.key().bytes);
    db.record(&[b"SET", args.key().bytes, sum.as_bytes(), b"KEEPTTL"]);
    reply.bulk(sum.as_bytes());
    Ok(())
}

fn float(text: &[u8]) -> Result<LongDouble> {
    LongDouble::parse(text).ok_or(Error::NOT_FLOAT)
}
