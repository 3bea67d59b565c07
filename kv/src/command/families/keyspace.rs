//! Keys of any type, and whole databases.

use std::time::{Duration, Instant};

use rdma_kv_store::{Db, DbIndex, Entry, Events, LONGEST_LEASE};

use super::introspection::help;
use super::scan::{self, ScanOptions};
use crate::buffer::Reply;
use crate::command::Flag::{Alone, Dangerous, DenyOom, Fast, ReadOnly, Wipes, Write};
use crate::command::args::{Keyword, database, integer, integer_in, key_count};
use crate::command::keys::{
    Access, CREATE, DELETE, INSPECT, READ, READ_DELETE, READ_UPDATE, REPLACE,
};
use crate::command::{Args, Command, DataHandler, Error, Family, Keys, Reach, Result, Run};
use crate::glob;

pub(super) static FAMILY: Family = Family {
    group: "generic",
    category: Some("keyspace"),
    commands: &[
        Command::new("del", -2, &[Write], Run::Keys(Keys::all(DELETE), del))
            .summary("Removes keys."),
        Command::new("unlink", -2, &[Write, Fast], Run::Keys(Keys::all(DELETE), del))
            .summary("The same as DEL, which also frees large values in the background."),
        Command::new("exists", -2, &[ReadOnly, Fast], Run::Keys(Keys::all(INSPECT), exists))
            .summary("Counts the given keys that exist."),
        Command::new("mexists", -3, &[ReadOnly], Run::Keys(Keys::announced_at(1, INSPECT), mexists))
            .summary("Tells for each key whether it exists, and can keep those from eviction. Not in Valkey."),
        Command::new("type", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), type_of))
            .summary("Names the type of a key's value."),
        Command::new("touch", -2, &[ReadOnly, Fast], Run::Keys(Keys::all(INSPECT), touch))
            .summary("Marks keys as just used, and counts those that exist."),
        Command::new("rename", 3, &[Write], Run::Keys(from_to(READ_DELETE, REPLACE), rename))
            .summary("Gives a key another name."),
        Command::new(
            "renamenx",
            3,
            &[Write, Fast],
            Run::Keys(from_to(READ_DELETE, CREATE), renamenx),
        )
        .summary("Gives a key another name, unless that is taken."),
        Command::new("copy", -3, &[Write, DenyOom], Run::Keys(from_to(READ, REPLACE), copy))
            .reaching(Reach::DatabaseOption(3))
            .summary("Copies a key, also to another database."),
        Command::new("move", 3, &[Write, Fast], Run::Keys(Keys::one(READ_UPDATE), move_to))
            .reaching(Reach::Databases(&[2]))
            .summary("Moves a key to another database."),
        Command::new("object", -2, &[], Run::Container)
            .summary("Inspects how a key is kept.")
            .subcommands(&[
                object("object|encoding", |db, args, reply| inspect(db, args, reply, encoding))
                    .summary("Names the form of a key's value."),
                object("object|freq", |db, args, reply| inspect(db, args, reply, frequency))
                    .summary("Tells how often a key is used, under an LFU policy."),
                object("object|idletime", |db, args, reply| inspect(db, args, reply, idle_time))
                    .summary("Tells the seconds since a key was used."),
                object("object|refcount", |db, args, reply| inspect(db, args, reply, references))
                    .summary("Replies 1 for a key that exists."),
                help("object|help"),
            ]),
        Command::new("keys", 2, &[ReadOnly, Dangerous], Run::Keyspace(keys))
            .summary("Names all keys that match a pattern."),
        Command::new("scan", -2, &[ReadOnly], Run::Keyspace(scan))
            .summary("Names the keys, a few at a time."),
        Command::new("randomkey", 1, &[ReadOnly], Run::Keyspace(randomkey))
            .summary("Names a key at random."),
        Command::new("swapdb", 3, &[Write, Fast, Dangerous], Run::Keyspace(swapdb))
            .reaching(Reach::Databases(&[1, 2]))
            .summary("Exchanges the keys of two databases."),
        Command::new("dbsize", 1, &[ReadOnly, Fast], Run::Keyspace(dbsize))
            .summary("Counts the keys of this database."),
        Command::new("flushdb", -1, &[Write, Dangerous], Run::Keyspace(flushdb))
            .summary("Empties this database."),
        Command::new("flushall", -1, &[Write, Dangerous, Alone, Wipes], Run::Keyspace(flushall))
            .reaching(Reach::EveryDatabase)
            .summary("Empties every database."),
    ],
};

const SAME: Error = Error::Fixed("ERR source and destination objects are the same");

const fn from_to(from: Access, to: Access) -> Keys {
    Keys::one(to).from(2).after(1, from)
}

const fn object(name: &'static str, handler: DataHandler) -> Command {
    Command::new(name, 3, &[ReadOnly], Run::Keys(Keys::one(INSPECT).from(2), handler))
}

fn del(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(args.keys().filter(|&key| db.delete(key)).count());
    Ok(())
}

fn exists(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(args.keys().filter(|&key| db.peek(key).is_some()).count());
    Ok(())
}

fn mexists(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = key_count(&args[1])?;
    let lease = match args.len().checked_sub(count.saturating_add(2)) {
        Some(0) => None,
        Some(2) if args[count + 2].eq_ignore_ascii_case(b"lease") => {
            let millis = integer_in(&args[count + 3], 1..=LONGEST_LEASE.as_millis() as i64)?;
            Some(Instant::now() + Duration::from_millis(millis as u64))
        }
        _ => return Err(Error::SYNTAX),
    };
    reply.array(count);
    for key in args.keys() {
        let exists = match lease {
            Some(until) => db.lease(key, until),
            None => db.peek(key).is_some(),
        };
        reply.integer(exists.into());
    }
    Ok(())
}

fn type_of(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.simple(db.peek(args.key()).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

fn touch(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let touches = std::mem::replace(&mut db.touches, true);
    reply.count(args.keys().filter(|&key| db.read(key).is_some()).count());
    db.touches = touches;
    Ok(())
}

fn rename(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    rename_if(true, db, args).map(|_| reply.ok())
}

fn renamenx(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    rename_if(false, db, args).map(|renamed| reply.integer(renamed.into()))
}

fn rename_if(replace: bool, db: &mut Db<'_>, args: Args<'_>) -> Result<bool> {
    let (from, to) = (args.key(), args.nth_key(1));
    db.get(from).ok_or(Error::NO_SUCH_KEY)?;
    let allowed = from.bytes != to.bytes && (replace || db.get(to).is_none());
    if allowed {
        db.copy(from, db.index, to);
        db.remove(from);
        db.notify(Events::GENERIC, "rename_from", from.bytes);
        db.notify(Events::GENERIC, "rename_to", to.bytes);
    }
    Ok(allowed)
}

fn copy(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (from, to, mut index, mut replace) = (args.key(), args.nth_key(1), db.index, false);
    let mut options = args.rest(3);
    while let Some(option) = options.next() {
        match Keyword::new(option).get() {
            b"replace" => replace = true,
            b"db" => index = database(options.next().ok_or(Error::SYNTAX)?, db.tuning.databases)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if index == db.index && from.bytes == to.bytes {
        return Err(SAME);
    }
    let allowed =
        db.get(from).is_some() && (replace || db.within(index, |db| db.get(to).is_none()));
    if allowed {
        db.copy(from, index, to);
        db.within(index, |db| db.notify(Events::GENERIC, "copy_to", to.bytes));
    }
    reply.integer(allowed.into());
    Ok(())
}

fn move_to(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, index) = (args.key(), database(&args[2], db.tuning.databases)?);
    if index == db.index {
        return Err(SAME);
    }
    let allowed = db.get(key).is_some() && db.within(index, |db| db.get(key).is_none());
    if allowed {
        db.copy(key, index, key);
        db.remove(key);
        db.notify(Events::GENERIC, "move_from", key.bytes);
        db.within(index, |db| db.notify(Events::GENERIC, "move_to", key.bytes));
    }
    reply.integer(allowed.into());
    Ok(())
}

/// Replies with what `describe` says of a key, or null if there is none.
pub(super) fn inspect(
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
    describe: fn(&Db<'_>, &Entry, &mut Reply) -> Result,
) -> Result {
    db.peek(args.key());
    let Some(entry) = db.view(args.key()) else {
        reply.null();
        return Ok(());
    };
    describe(db, entry, reply)
}

fn encoding(_: &Db<'_>, entry: &Entry, reply: &mut Reply) -> Result {
    reply.text(entry.encoding());
    Ok(())
}

fn references(_: &Db<'_>, _: &Entry, reply: &mut Reply) -> Result {
    reply.integer(1);
    Ok(())
}

fn frequency(db: &Db<'_>, entry: &Entry, reply: &mut Reply) -> Result {
    let untracked = || untracked("not selected, access frequency");
    db.frequency(entry).map(|count| reply.integer(count.into())).ok_or_else(untracked)
}

fn idle_time(db: &Db<'_>, entry: &Entry, reply: &mut Reply) -> Result {
    let untracked = || untracked("selected, idle time");
    db.idle_time(entry).map(|seconds| reply.integer(seconds.into())).ok_or_else(untracked)
}

fn untracked(what: &str) -> Error {
    Error::text(format!(
        "ERR An LFU maxmemory policy is {what} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust."
    ))
}

fn keys(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut found = Vec::new();
    db.scan(0, usize::MAX, |entry| {
        found.extend(Some(entry.key()).filter(|key| glob::matches(&args[1], key)))
    });
    reply.array(found.len());
    found.into_iter().for_each(|key| reply.bulk(key));
    Ok(())
}

fn scan(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (cursor, options) = (scan::cursor(&args[1])?, ScanOptions::parse(args.rest(2), None)?);
    let mut found = Vec::new();
    let next = db.scan(cursor, options.count, |entry| {
        if options.wants(entry) {
            found.push(entry.key());
        }
    });
    scan::write_page(next, &found, reply);
    Ok(())
}

fn randomkey(db: &mut Db<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    match db.random_key() {
        Some(key) => reply.bulk(&key),
        None => reply.null(),
    }
    Ok(())
}

fn swapdb(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    for (index, error) in
        [(&args[1], "ERR invalid first DB index"), (&args[2], "ERR invalid second DB index")]
    {
        integer(index)
            .ok()
            .and_then(|index| i32::try_from(index).ok())
            .ok_or(Error::Fixed(error))?;
    }
    db.swap(database(&args[1], db.tuning.databases)?, database(&args[2], db.tuning.databases)?);
    reply.ok();
    Ok(())
}

fn dbsize(db: &mut Db<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.len());
    Ok(())
}

fn flushdb(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    check_flush_mode(args)?;
    db.flush(&[db.index]);
    reply.ok();
    Ok(())
}

fn flushall(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    check_flush_mode(args)?;
    db.flush(&Vec::from_iter(DbIndex::all()));
    reply.ok();
    Ok(())
}

/// In either mode the keys are gone at once, and their memory is freed in the background.
fn check_flush_mode(args: Args<'_>) -> Result {
    match args.len() {
        1 => Ok(()),
        2 if matches!(Keyword::new(&args[1]).get(), b"sync" | b"async") => Ok(()),
        _ => Err(Error::SYNTAX),
    }
}
