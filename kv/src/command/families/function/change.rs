//! Adding and removing libraries.
//!
//! Compiling takes a while, and so cannot be done with stripes locked. Whoever runs `LOAD` or
//! `RESTORE` first awaits [`compile`], and hands the result to the handler in [`Db::compiled`].

use rdma_kv_rdb::functions::{self, Refusal};
use rdma_kv_store::{Clash, Db, Libraries, Store};

use crate::buffer::Reply;
use crate::command::args::Keyword;
use crate::command::{Args, Command, Error, Flag, Result};
use crate::shared::{Origin, Rejection, compile_libraries, engine_of};

/// What `RESTORE` does about the libraries that are there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Append,
    Replace,
    Flush,
}

/// Whether a command's handler needs what [`compile`] makes.
#[inline]
pub(in crate::command) fn compiles(command: &Command) -> bool {
    command.has(Flag::Alone) && matches!(command.name, "function|load" | "function|restore")
}

/// Compiles the libraries that a request brings. It changes nothing that a client can see.
pub(in crate::command) async fn compile(
    args: Args<'_>,
    store: &Store,
    is_replayed: bool,
) -> Result<Box<Libraries>> {
    let mut engine = engine_of(&store.libraries());
    let (sources, origin) = if args.command.name == "function|load" {
        replaces(args)?;
        (vec![args[args.len() - 1].into()], Origin::New)
    } else {
        if policy(args)? == Policy::Flush {
            engine = None;
        }
        (functions::decode(&args[2]).map_err(refusal)?, Origin::Payload)
    };
    let origin = if is_replayed { Origin::Kept } else { origin };
    match compile_libraries(sources, origin, engine).await {
        Ok(libraries) => Ok(libraries.into()),
        Err(Rejection::Failed(_, failure)) => Err(failure.into()),
        Err(Rejection::Clash(clash)) => Err(taken(clash, "'")),
    }
}

pub(super) fn load(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let libraries = compiled(db)?;
    libraries.iter().for_each(|library| reply.text(&library.name));
    db.add_libraries(libraries, replaces(args)?).map_err(|clash| taken(clash, "'"))
}

pub(super) fn restore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let libraries = compiled(db)?;
    match policy(args)? {
        Policy::Flush => db.adopt_libraries(libraries),
        policy => {
            db.add_libraries(libraries, policy == Policy::Replace).map_err(|it| taken(it, ""))?;
        }
    }
    reply.ok();
    Ok(())
}

pub(super) fn delete(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if !str::from_utf8(&args[2]).is_ok_and(|name| db.remove_library(name)) {
        return Err(Error::Fixed("ERR Library not found"));
    }
    reply.ok();
    Ok(())
}

pub(super) fn flush(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::misuse(args));
    }
    if !args.rest(2).all(|mode| matches!(Keyword::new(mode).get(), b"sync" | b"async")) {
        return Err(Error::Fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    db.adopt_libraries(Libraries::default());
    reply.ok();
    Ok(())
}

fn compiled(db: &mut Db<'_>) -> Result<Libraries> {
    db.compiled.take().map(|it| *it).ok_or(Error::InCommand("ERR nothing was compiled for"))
}

/// Reads the options of `LOAD`, which come before the source.
fn replaces(args: Args<'_>) -> Result<bool> {
    let mut options = args.rest(2).take(args.len() - 3);
    match options.find(|option| Keyword::new(option).get() != b"replace") {
        Some(option) => Err(Error::quoting("ERR Unknown option given: ", option, "")),
        None => Ok(args.len() > 3),
    }
}

fn policy(args: Args<'_>) -> Result<Policy> {
    if args.len() > 4 {
        return Err(Error::misuse(args));
    }
    match Keyword::new(args.get(3).unwrap_or(b"append")).get() {
        b"append" => Ok(Policy::Append),
        b"replace" => Ok(Policy::Replace),
        b"flush" => Ok(Policy::Flush),
        _ => Err(Error::Fixed(
            "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
        )),
    }
}

fn refusal(refusal: Refusal) -> Error {
    Error::Fixed(match refusal {
        Refusal::Trailer => "ERR DUMP payload version or checksum are wrong",
        Refusal::Foreign => "ERR given type is not a function",
        Refusal::Damaged => "ERR Failed loading library payload",
    })
}

/// Valkey puts a `quote` around a library's name in some of these errors, and not in others.
fn taken(clash: Clash, quote: &str) -> Error {
    Error::text(match clash {
        Clash::Library(name) => format!("ERR Library {quote}{name}{quote} already exists"),
        Clash::Function(name) => format!("ERR Function {name} already exists"),
    })
}
