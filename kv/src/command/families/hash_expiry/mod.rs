//! The deadlines of hash fields.

mod access;
mod deadlines;
pub(super) mod effects;
mod syntax;

use self::access::{hgetex, hsetex};
use self::deadlines::{hexpire, hpersist, httl};
pub(super) use self::syntax::{FIELD_COUNT, field_list};
use super::expire::TimeFormat;
use crate::command::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::command::keys::{EXTEND, READ, READ_UPDATE, UPDATE};
use crate::command::{Command, DataHandler, Family, Keys, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "hash", category: Some("hash"), commands: &[
    setter("hexpire", |db, args, reply| hexpire(TimeFormat::SECONDS, db, args, reply))
        .summary("Gives fields some seconds to live."),
    setter("hpexpire", |db, args, reply| hexpire(TimeFormat::MILLIS, db, args, reply))
        .summary("Gives fields some milliseconds to live."),
    setter("hexpireat", |db, args, reply| hexpire(TimeFormat::UNIX_SECONDS, db, args, reply))
        .summary("Gives fields a deadline, in Unix seconds."),
    setter("hpexpireat", |db, args, reply| hexpire(TimeFormat::UNIX_MILLIS, db, args, reply))
        .summary("Gives fields a deadline, in Unix milliseconds."),
    getter("httl", |db, args, reply| httl(TimeFormat::SECONDS, db, args, reply))
        .summary("Tells how many seconds fields have left."),
    getter("hpttl", |db, args, reply| httl(TimeFormat::MILLIS, db, args, reply))
        .summary("Tells how many milliseconds fields have left."),
    getter("hexpiretime", |db, args, reply| httl(TimeFormat::UNIX_SECONDS, db, args, reply))
        .summary("Tells the deadlines of fields, in Unix seconds."),
    getter("hpexpiretime", |db, args, reply| httl(TimeFormat::UNIX_MILLIS, db, args, reply))
        .summary("Tells the deadlines of fields, in Unix milliseconds."),
    Command::new("hpersist", -5, &[Write, Fast], Run::Keys(Keys::one(UPDATE), hpersist))
        .summary("Takes the deadlines of fields away."),
    Command::new("hgetex", -5, &[Write, Fast], Run::Keys(Keys::one(READ_UPDATE), hgetex))
        .summary("Reads fields and changes their deadlines."),
    Command::new("hsetex", -6, &[Write, DenyOom, Fast], Run::Keys(Keys::one(EXTEND), hsetex))
        .summary("Writes fields, with a deadline or on a condition."),
]};

const fn setter(name: &'static str, handler: DataHandler) -> Command {
    Command::new(name, -6, &[Write, Fast], Run::Keys(Keys::one(UPDATE), handler))
}

const fn getter(name: &'static str, handler: DataHandler) -> Command {
    Command::new(name, -5, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), handler))
}
