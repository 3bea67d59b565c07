//! Commands: what a row of the table declares, and how a request reaches its handler. Floor 4: no
//! socket is touched here. Whatever a command has to wait for goes back to its connection as a [`Stop`].
//!
//! Each file in [`families`] has its rows beside its handlers. Dispatch, locking, prefetching,
//! users' rights and `COMMAND` all follow from the rows.

mod access;
mod admission;
mod args;
mod blocking;
mod call;
mod dispatch;
mod effects;
mod error;
mod families;
mod job;
mod keys;
mod long_double;
mod monitor;
mod observe;
mod pipeline;
mod recovery;
mod renaming;
mod replay;
mod routing;
mod secrets;
mod session;
mod stop;
mod streak;
mod table;
mod transaction;
mod unit;

use futures::future::LocalBoxFuture;
use rdma_kv_protocol::resp::Request;
use rdma_kv_store::{Db, KeyHash};

use self::access::Reach;
pub(crate) use self::access::settle as settle_users;
pub(crate) use self::admission::is_busy;
use self::args::Args;
use self::call::Call;
pub(crate) use self::error::Hold;
use self::error::{Error, Result};
pub(crate) use self::families::info::full_info;
pub(crate) use self::job::Job;
use self::keys::{Access, Count, Keys};
pub(crate) use self::pipeline::run_pipeline;
pub(crate) use self::recovery::Recovery;
pub(crate) use self::renaming::resolve_renames;
pub(crate) use self::replay::{Replay, Step};
pub(crate) use self::session::Session;
use self::stop::Outcome;
pub(crate) use self::stop::{Stop, SyncRequest};
pub(crate) use self::table::{Row, rows};
use self::unit::Unit;
use crate::buffer::Reply;

/// Commands that belong together.
struct Family {
    /// Its name in `COMMAND DOCS`.
    group: &'static str,
    /// The ACL category that its commands have, besides those that follow from their flags.
    category: Option<&'static str>,
    commands: &'static [Command],
}

/// A row of the table.
pub(crate) struct Command {
    /// In lower case. A subcommand's is like `config|get`.
    pub(crate) name: &'static str,
    /// The number of arguments, with the name. `-n` means `n` or more.
    arity: i8,
    flags: &'static [Flag],
    /// The same, with a bit for each.
    mask: u32,
    /// ACL categories besides its family's and its flags'.
    categories: &'static [&'static str],
    /// The keys of a [`Run::Session`], which are not locked for it.
    named: Option<Keys>,
    /// What it does with its one key, if its options may make that less than the row says.
    narrowed: Option<fn(Request<'_>) -> Access>,
    /// What else a user needs rights to.
    reach: Reach,
    /// The position of its key, if it always has just one.
    only_key: Option<usize>,
    summary: &'static str,
    run: Run,
    subcommands: &'static [Command],
}

/// A handler, and what it needs. If it fails, the error replaces what it had replied so far.
#[derive(Clone, Copy)]
enum Run {
    /// Works on some keys, whose stripes are locked for it.
    Keys(Keys, DataHandler),
    /// Names some keys but may reach any, with every stripe locked.
    Anywhere(Keys, DataHandler),
    /// Works on whole databases, with every stripe locked.
    Keyspace(DataHandler),
    /// Works on the connection or the server, with nothing locked.
    Session(SessionHandler),
    /// Runs other commands as a [`Unit`], while no other client runs any.
    Exclusive(Keys, ExclusiveHandler),
    /// Has only subcommands.
    Container,
}

type DataHandler = fn(&mut Db<'_>, Args<'_>, &mut Reply) -> Result;
type SessionHandler = fn(&mut Session, Args<'_>, &mut Reply) -> Result;
type ExclusiveHandler =
    for<'a> fn(&'a mut Unit<'_>, Args<'a>, &'a mut Reply) -> LocalBoxFuture<'a, Result>;

/// A property of a command, under Valkey's name. Rows list them in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Flag {
    Write,
    ReadOnly,
    /// May use more memory.
    DenyOom,
    Admin,
    PubSub,
    NoScript,
    Blocking,
    /// Allowed while data is being loaded.
    Loading,
    /// Allowed on a replica that has lost its primary.
    Stale,
    SkipMonitor,
    /// Stays out of the slow log.
    SkipLog,
    /// In a cluster, runs as if `ASKING` had come before it.
    Asking,
    Fast,
    NoAuth,
    NoMandatoryKeys,
    NoAsyncLoading,
    /// Refused within a transaction.
    NoMulti,
    /// Allowed while a script is running.
    AllowBusy,
    /// Only an ACL category, which [`Flag::Admin`] implies.
    Dangerous,
    /// Not shown: waits during `CLIENT PAUSE WRITE`, though it need not write.
    MayReplicate,
    /// Not shown: as quick as a [`Flag::Fast`] command while its arguments are short.
    Brief,
    /// Not shown: its values are first read from the client's memory.
    Fetches,
    /// Not shown: runs at once within a transaction.
    Unqueued,
    /// Not shown: allowed to a subscriber that speaks RESP2.
    Subscribed,
    /// Not shown: closes the gate first, so that no script that began before it outlasts it.
    Alone,
    /// Not shown: leaves no data, and the snapshot's file must not bring any back.
    Wipes,
    /// Not shown: changes a string in place, which has to be copied first if it is shared.
    Patches,
    /// Not shown: refused unless `enable-debug-command` allows it to this client.
    Protected,
    /// Not shown: refused unless the server is in cluster mode.
    Clustered,
}

impl Flag {
    const fn bit(self) -> u32 {
        1 << self as u32
    }
}

impl Command {
    const fn new(name: &'static str, arity: i8, flags: &'static [Flag], run: Run) -> Self {
        let (mut mask, mut rest) = (0, flags);
        while let [flag, others @ ..] = rest {
            (mask, rest) = (mask | flag.bit(), others);
        }
        Self {
            name,
            arity,
            flags,
            mask,
            categories: &[],
            named: None,
            narrowed: None,
            reach: Reach::Keys,
            only_key: if let Run::Keys(keys, _) = &run { keys.only() } else { None },
            summary: "",
            run,
            subcommands: &[],
        }
    }

    const fn categories(self, categories: &'static [&'static str]) -> Self {
        Self { categories, ..self }
    }

    const fn naming(self, keys: Keys) -> Self {
        Self { named: Some(keys), ..self }
    }

    const fn narrowed(self, access: fn(Request<'_>) -> Access) -> Self {
        Self { narrowed: Some(access), ..self }
    }

    const fn reaching(self, reach: Reach) -> Self {
        Self { reach, ..self }
    }

    const fn summary(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    fn has(&self, flag: Flag) -> bool {
        self.mask & flag.bit() != 0
    }

    #[inline]
    fn keys(&self) -> Option<&Keys> {
        match &self.run {
            Run::Keys(keys, _) | Run::Anywhere(keys, _) | Run::Exclusive(keys, _) => {
                Some(keys).filter(|keys| keys.count != Count::Exactly(0))
            }
            _ => None,
        }
    }

    /// Its keys, whether or not they are locked for it. Shard channels are none.
    fn declared_keys(&self) -> Option<&Keys> {
        self.keys().or(self.named.as_ref()).filter(|keys| keys.access != ["not_key"])
    }

    /// The position and the use of every key that a request of the right arity names.
    fn named_keys(&self, request: Request<'_>) -> Vec<(usize, Access)> {
        let mut named = self.declared_keys().map(|keys| keys.named(request)).unwrap_or_default();
        if let Some(access) = self.narrowed {
            named[0].1 = access(request);
        }
        if matches!(self.reach, Reach::Sorted) && self.has(Flag::Write) {
            named.extend(families::sort::destination(request).map(|at| (at, keys::REPLACE)));
        }
        named
    }

    /// Appends the hashes of the keys of a request of the right arity.
    #[inline(always)]
    fn hash_keys(&self, request: Request<'_>, hashes: &mut Vec<KeyHash>) {
        let hash = |position: usize| KeyHash::of(&request[position]);
        // Most commands have one, and the general way would add 5 % to a `GET`.
        if let Some(position) = self.only_key {
            hashes.push(hash(position));
        } else if let Some(keys) = self.keys() {
            hashes.extend(keys.positions(request).map(hash));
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
}
