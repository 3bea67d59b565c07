//! Keys of any type, and whole databases.

use crate::command::Flag::{Dangerous, Fast, ReadOnly, Write};
use crate::command::args::Keyword;
use crate::command::keys::{DELETE, INSPECT};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};
use crate::connection::Reply;
use crate::store::Db;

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
        Command::new("type", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), type_of))
            .summary("Names the type of a key's value."),
        Command::new("dbsize", 1, &[ReadOnly, Fast], Run::Keyspace(dbsize))
            .summary("Counts the keys of this database."),
        Command::new("flushdb", -1, &[Write, Dangerous], Run::Keyspace(flushdb))
            .summary("Empties this database."),
        Command::new("flushall", -1, &[Write, Dangerous], Run::Keyspace(flushall))
            .summary("Empties every database."),
    ],
};

fn del(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(args.keys().filter(|&key| db.remove(key)).count());
    Ok(())
}

fn exists(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(args.keys().filter(|&key| db.read(key).is_some()).count());
    Ok(())
}

fn type_of(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.simple(db.read(args.key()).map_or("none", |_| "string"));
    Ok(())
}

fn dbsize(db: &mut Db<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.len());
    Ok(())
}

fn flushdb(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    check_flush_mode(args)?;
    db.flush();
    reply.ok();
    Ok(())
}

fn flushall(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    check_flush_mode(args)?;
    db.flush_all();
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
