//! `XGROUP`.

use rdma_kv_store::collections::stream::{Changed, Cursor, Group, Id, Log, Stream};
use rdma_kv_store::{Db, Events};

use super::errors::no_group;
use super::ids;
use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Error, Result};

const NO_STREAM: Error = Error::Fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// The options of `CREATE` and `SETID`.
#[derive(Default)]
struct GroupOptions {
    makes_stream: bool,
    read: Option<u64>,
}

impl GroupOptions {
    fn parse(args: Args<'_>) -> Result<Self> {
        let (mut options, mut words) = (Self::default(), args.rest(5));
        while let Some(option) = words.next() {
            match Keyword::new(option).get() {
                b"mkstream" if args.command.word() == "create" => options.makes_stream = true,
                b"entriesread" => {
                    match integer(words.next().ok_or_else(|| Error::misuse(args))?)? {
                        ..-1 => {
                            return Err(Error::Fixed(
                                "ERR value for ENTRIESREAD must be positive or -1",
                            ));
                        }
                        read => options.read = read.try_into().ok(),
                    }
                }
                _ => return Err(Error::misuse(args)),
            }
        }
        Ok(options)
    }

    fn cursor(&self, args: Args<'_>, log: &Log, parse: fn(&[u8]) -> Result<Id>) -> Result<Cursor> {
        // Only a repeated option makes more.
        if args.len() > 8 {
            return Err(Error::misuse(args));
        }
        let last_id = if &args[4] == b"$" { log.tally().last_id } else { parse(&args[4])? };
        Ok(Cursor { last_id, read: self.read })
    }
}

pub(super) fn create(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    const EVENT: &str = "xgroup-create";
    let (key, options) = (args.key(), GroupOptions::parse(args)?);
    let add = |stream: &mut Stream| {
        let group = Group::new(options.cursor(args, stream.log(), ids::id)?);
        let added = stream.add_group(&args[3], group).then_some(((), Changed::Bookkeeping));
        added.ok_or(Error::Fixed("BUSYGROUP Consumer Group name already exists"))
    };
    match db.edit_stream(key, add)? {
        Some(()) => db.notify(Events::STREAM, EVENT, key.bytes),
        None if options.makes_stream => {
            let mut stream = Stream::default();
            add(&mut stream)?;
            db.store(key, stream, EVENT);
        }
        None => return Err(NO_STREAM),
    }
    reply.ok();
    Ok(())
}

pub(super) fn destroy(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let existed = db.edit_stream(args.key(), |stream| {
        let existed = stream.remove_group(&args[3]);
        Result::Ok((existed, if existed { Changed::GroupRemoved } else { Changed::Nothing }))
    })?;
    let existed = existed.ok_or(NO_STREAM)?;
    if existed {
        db.notify(Events::STREAM, "xgroup-destroy", args.key().bytes);
    }
    reply.integer(existed.into());
    Ok(())
}

pub(super) fn setid(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let options = GroupOptions::parse(args)?;
    edit(db, args, "xgroup-setid", |group, log| {
        group.cursor = options.cursor(args, log, ids::place)?;
        Ok(Some(()))
    })?;
    reply.ok();
    Ok(())
}

pub(super) fn createconsumer(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let now = db.now();
    let added = edit(db, args, "xgroup-createconsumer", |group, _| {
        let (_, is_new) = group.enrol(&args[4], now);
        Ok(is_new.then_some(1))
    })?;
    reply.count(added.unwrap_or(0));
    Ok(())
}

pub(super) fn delconsumer(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let pending = edit(db, args, "xgroup-delconsumer", |group, _| Ok(group.dismiss(&args[4])))?;
    reply.count(pending.unwrap_or(0));
    Ok(())
}

/// Lets `change` work on the subcommand's group. It gives `None` if it has changed nothing.
fn edit<T>(
    db: &mut Db<'_>,
    args: Args<'_>,
    event: &str,
    change: impl FnOnce(&mut Group, &Log) -> Result<Option<T>>,
) -> Result<Option<T>> {
    let outcome = db.edit_stream(args.key(), |stream| {
        let outcome = stream.edit_group(&args[3], change).ok_or_else(|| no_group(args))??;
        let changed = if outcome.is_some() { Changed::Bookkeeping } else { Changed::Nothing };
        Result::Ok((outcome, changed))
    })?;
    Ok(outcome.ok_or(NO_STREAM)?.inspect(|_| db.notify(Events::STREAM, event, args.key().bytes)))
}
