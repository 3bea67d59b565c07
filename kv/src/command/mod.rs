//! Commands: what a row of the table declares, and how a request reaches its handler.
//!
//! Each file in [`families`] has its rows beside its handlers. Dispatch, locking, prefetching and
//! `COMMAND` all follow from the rows.

mod args;
mod error;
mod families;
mod keys;
mod pipeline;
mod session;
mod table;

use self::args::Args;
use self::error::{Error, Result};
use self::keys::Keys;
pub(crate) use self::pipeline::{Stop, run_pipeline};
pub(crate) use self::session::Session;
use crate::connection::Reply;
use crate::store::Db;

/// Commands that belong together.
struct Family {
    /// Its name in `COMMAND DOCS`.
    group: &'static str,
    /// The ACL category that its commands have, besides those that follow from their flags.
    category: Option<&'static str>,
    commands: &'static [Command],
}

/// A row of the table.
struct Command {
    /// In lower case. A subcommand's is like `config|get`.
    name: &'static str,
    /// The number of arguments, with the name. `-n` means `n` or more.
    arity: i8,
    flags: &'static [Flag],
    summary: &'static str,
    run: Run,
    subcommands: &'static [Command],
}

/// A handler, and what it needs. If it fails, the error replaces what it had replied so far.
#[derive(Clone, Copy)]
enum Run {
    /// Works on some keys, whose stripes are locked for it.
    Keys(Keys, DataHandler),
    /// Works on whole databases, with every stripe locked.
    Keyspace(DataHandler),
    /// Works on the connection or the server, with nothing locked.
    Session(SessionHandler),
    /// Has only subcommands.
    Container,
}

type DataHandler = fn(&mut Db<'_>, Args<'_>, &mut Reply) -> Result;
type SessionHandler = fn(&mut Session, Args<'_>, &mut Reply) -> Result;

/// A property of a command, under Valkey's name. Rows list them in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Flag {
    Write,
    ReadOnly,
    /// May use more memory.
    DenyOom,
    Admin,
    NoScript,
    /// Allowed while data is being loaded.
    Loading,
    /// Allowed on a replica that has lost its primary.
    Stale,
    Fast,
    NoAuth,
    /// Allowed while a script is running.
    AllowBusy,
    /// Only an ACL category, which [`Flag::Admin`] implies.
    Dangerous,
}

impl Command {
    const fn new(name: &'static str, arity: i8, flags: &'static [Flag], run: Run) -> Self {
        Self { name, arity, flags, summary: "", run, subcommands: &[] }
    }

    const fn summary(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    fn has(&self, flag: Flag) -> bool {
        self.flags.contains(&flag)
    }

    fn keys(&self) -> Option<&Keys> {
        match &self.run {
            Run::Keys(keys, _) => Some(keys),
            _ => None,
        }
    }

    fn accepts(&self, count: usize) -> bool {
        let arity = usize::from(self.arity.unsigned_abs());
        count == arity || (self.arity < 0 && count > arity)
    }

    /// The name as a client sends it: `get` for `config|get`.
    fn word(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(_, word)| word)
    }

    fn subcommand(&self, word: &[u8]) -> Option<&'static Self> {
        self.subcommands.iter().find(|it| word.eq_ignore_ascii_case(it.word().as_bytes()))
    }
}
