//! The deadlines of keys.

use rdma_kv_store::{Db, Entry, Expiry, Timestamp};

use crate::buffer::Reply;
use crate::command::Flag::{Fast, ReadOnly, Write};
use crate::command::args::{Keyword, integer};
use crate::command::keys::{READ, UPDATE};
use crate::command::{Args, Command, DataHandler, Error, Family, Keys, Result, Run};

pub(super) static FAMILY: Family = Family {
    group: "generic",
    category: Some("keyspace"),
    commands: &[
        setter("expire", |db, args, reply| expire(TimeFormat::SECONDS, db, args, reply))
            .summary("Gives a key some seconds to live."),
        setter("pexpire", |db, args, reply| expire(TimeFormat::MILLIS, db, args, reply))
            .summary("Gives a key some milliseconds to live."),
        setter("expireat", |db, args, reply| expire(TimeFormat::UNIX_SECONDS, db, args, reply))
            .summary("Gives a key a deadline, in Unix seconds."),
        setter("pexpireat", |db, args, reply| expire(TimeFormat::UNIX_MILLIS, db, args, reply))
            .summary("Gives a key a deadline, in Unix milliseconds."),
        getter("ttl", |db, args, reply| ttl(TimeFormat::SECONDS, db, args, reply))
            .summary("Tells how many seconds a key has left."),
        getter("pttl", |db, args, reply| ttl(TimeFormat::MILLIS, db, args, reply))
            .summary("Tells how many milliseconds a key has left."),
        getter("expiretime", |db, args, reply| ttl(TimeFormat::UNIX_SECONDS, db, args, reply))
            .summary("Tells a key's deadline, in Unix seconds."),
        getter("pexpiretime", |db, args, reply| ttl(TimeFormat::UNIX_MILLIS, db, args, reply))
            .summary("Tells a key's deadline, in Unix milliseconds."),
        Command::new("persist", 2, &[Write, Fast], Run::Keys(Keys::one(UPDATE), persist))
            .summary("Takes a key's deadline away."),
    ],
};

const fn setter(name: &'static str, handler: DataHandler) -> Command {
    Command::new(name, -3, &[Write, Fast], Run::Keys(Keys::one(UPDATE), handler))
}

const fn getter(name: &'static str, handler: DataHandler) -> Command {
    Command::new(name, 2, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), handler))
}

/// One of the four ways in which clients write a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct TimeFormat {
    unit_millis: i64,
    from_now: bool,
}

impl TimeFormat {
    pub(super) const SECONDS: Self = Self { unit_millis: 1000, from_now: true };
    pub(super) const MILLIS: Self = Self { unit_millis: 1, from_now: true };
    pub(super) const UNIX_SECONDS: Self = Self { from_now: false, ..Self::SECONDS };
    pub(super) const UNIX_MILLIS: Self = Self { from_now: false, ..Self::MILLIS };

    pub(super) fn deadline(self, time: i64, db: &Db<'_>) -> Result<Timestamp> {
        let millis = time.checked_mul(self.unit_millis);
        let millis = millis.and_then(|millis| millis.checked_add(self.origin(db)));
        millis.map(Timestamp).ok_or(Error::EXPIRE_TIME)
    }

    /// To the nearest unit.
    pub(super) fn round(self, millis: i64) -> i64 {
        let unit = self.unit_millis;
        millis / unit + i64::from(millis % unit * 2 >= unit)
    }

    /// The moment that it counts from, in Unix milliseconds.
    pub(super) fn origin(self, db: &Db<'_>) -> i64 {
        if self.from_now { db.now().0 } else { 0 }
    }
}

/// The options of `EXPIRE` and `HEXPIRE`. To `GT` and `LT`, no deadline is later than any.
#[derive(Default)]
pub(super) struct Conditions {
    without_deadline: bool,
    with_deadline: bool,
    later: bool,
    earlier: bool,
}

impl Conditions {
    pub(super) fn parse<'a>(options: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let mut it = Self::default();
        for arg in options {
            match Keyword::new(arg).get() {
                b"nx" => it.without_deadline = true,
                b"xx" => it.with_deadline = true,
                b"gt" => it.later = true,
                b"lt" => it.earlier = true,
                _ => return Err(Error::quoting("ERR Unsupported option ", arg, "")),
            }
        }
        if it.without_deadline && (it.with_deadline || it.later || it.earlier) {
            Err(Error::Fixed("ERR NX and XX, GT or LT options at the same time are not compatible"))
        } else if it.later && it.earlier {
            Err(Error::Fixed("ERR GT and LT options at the same time are not compatible"))
        } else {
            Ok(it)
        }
    }

    pub(super) fn allow(&self, old: Option<Timestamp>, new: Timestamp) -> bool {
        let Some(old) = old else { return !self.with_deadline && !self.later };
        !self.without_deadline && (!self.later || new > old) && (!self.earlier || new < old)
    }
}

fn expire(format: TimeFormat, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let conditions = Conditions::parse(args.rest(3))?;
    let deadline = format.deadline(integer(&args[2])?, db)?;
    let allowed = db.get(args.key()).is_some_and(|it| conditions.allow(it.deadline(), deadline));
    if allowed {
        db.set_expiry(args.key(), Expiry::At(deadline));
    }
    reply.integer(allowed.into());
    Ok(())
}

fn ttl(format: TimeFormat, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(match db.peek(args.key()).map(Entry::deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => format.round(deadline.0 - format.origin(db)),
    });
    Ok(())
}

fn persist(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let had_deadline = db.get(args.key()).and_then(Entry::deadline).is_some();
    if had_deadline {
        db.set_expiry(args.key(), Expiry::Never);
    }
    reply.integer(had_deadline.into());
    Ok(())
}
