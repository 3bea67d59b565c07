//! `DEBUG`, for tools and tests. It runs with the gate closed.

mod digest;
mod populate;
mod samples;

use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_protocol::resp::Value;
use rdma_kv_rdb::payload;
use rdma_kv_runtime::time::sleep;
use rdma_kv_store::{Db, Key};
use tracing::warn;

use super::cluster;
use crate::buffer::Reply;
use crate::command::Flag::{Admin, Loading, NoScript, Protected, Stale};
use crate::command::args::{Keyword, integer};
use crate::command::error::excerpt;
use crate::command::long_double::LongDouble;
use crate::command::{Args, Command, Error, Family, Keys, Result, Run, Unit};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "server", category: None, commands: &[
    Command::new("debug", -2, &[Admin, NoScript, Loading, Stale, Protected], Run::Exclusive(Keys::NONE, debug))
        .summary("For tests, if enable-debug-command allows it. DEBUG HELP lists what it does."),
]};

const HELP: &[(&str, &str)] = &[
    (
        "CHANGE-REPL-ID",
        "Starts a new history, so that a replica that reconnects needs a full sync.",
    ),
    ("CLOSE-CLUSTER-LINK-ON-PACKET-DROP <0|1>", "With 1, a dropped message also closes its link."),
    ("CLUSTERLINK KILL <to|from|all> <node>", "Closes the bus's links with a node."),
    ("DIGEST", "Gives a hash of all keys, which is the same as Valkey's for the same data."),
    ("DIGEST-VALUE <key> [<key> ...]", "Gives a hash of each key's value."),
    ("DISABLE-CLUSTER-RANDOM-PING <0|1>", "With 1, a node is pinged only when that is due."),
    ("DISABLE-CLUSTER-RECONNECTION <0|1>", "With 1, the bus opens no link."),
    (
        "DROP-CLUSTER-PACKET-FILTER <type>",
        "Drops the bus's messages of a type. -1 is none, -2 all.",
    ),
    ("ERROR <text>", "Replies with this error."),
    ("LOG <text>", "Writes to the log."),
    ("OBJECT <key>", "Describes how a key is stored."),
    (
        "POPULATE <count> [<prefix>] [<size>]",
        "Makes the strings key:0, key:1 and so on, if missing.",
    ),
    ("PROTOCOL <type>", "Replies with a sample of one of RESP3's types."),
    ("RELOAD [NOSAVE]", "Saves the snapshot and loads it again, while writes wait."),
    ("SET-ACTIVE-EXPIRE <0|1>", "With 0, an expired key stays until a command looks for it."),
    ("SLEEP <seconds>", "Keeps every other command waiting for that long."),
];

/// The most of a client's text that `DEBUG LOG` writes.
const MAX_LOGGED: usize = 1024;

fn debug<'a>(
    unit: &'a mut Unit<'_>,
    args: Args<'a>,
    reply: &'a mut Reply,
) -> LocalBoxFuture<'a, Result> {
    async move {
        let server = unit.session.server.clone();
        // The longest name is too long for a `Keyword`.
        match (&*excerpt(&args[1], 32).to_ascii_lowercase(), args.len() - 2) {
            (b"help", 0) => return help(reply),
            (b"digest", 0) => return digest::of_everything(unit, reply),
            (b"digest-value", _) => return digest::of_values(unit, args, reply),
            (b"error", 1) => return Err(Error::Composed(args[2].into())),
            (b"object", 1) => {
                let key = Key::new(args.at(2));
                return unit.on_key(key, |db| describe(db, key, reply))?;
            }
            (b"protocol", 1) => return samples::write(&args[2], reply),
            (b"reload", _) => return reload(unit, args),
            (b"populate", 1..=3) => populate::populate(unit, args).await?,
            (b"change-repl-id", 0) => server.store.journal.disown(),
            (b"log", 1) => warn!("DEBUG LOG: {}", excerpt(&args[2], MAX_LOGGED).escape_ascii()),
            (b"set-active-expire", 1) => {
                let sweeps = integer(&args[2])? != 0;
                server.rulebook.amend(|rules| rules.sweeps = sweeps);
            }
            (b"sleep", 1) => {
                let seconds = LongDouble::parse(&args[2]).ok_or(Error::NOT_FLOAT)?.to_f64();
                sleep(Duration::try_from_secs_f64(seconds).map_err(|_| Error::NOT_FLOAT)?).await;
            }
            _ => cluster::debug(unit, args)?,
        }
        reply.ok();
        Ok(())
    }
    .boxed_local()
}

fn help(reply: &mut Reply) -> Result {
    reply.array(1 + 2 * HELP.len());
    reply.simple("DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:");
    for (usage, summary) in HELP {
        reply.simple(usage);
        reply.simple(format!("    {summary}"));
    }
    Ok(())
}

/// In Valkey's form, but it gives no address away.
fn describe(db: &Db<'_>, key: Key<'_>, reply: &mut Reply) -> Result {
    /// The code and the trailer of a payload.
    const FRAME: usize = 11;
    let entry = db.view(key).ok_or(Error::NO_SUCH_KEY)?;
    let (encoding, len) = (entry.encoding(), payload::encode(entry).len() - FRAME);
    let idle = db.idle_time(entry).unwrap_or(0);
    reply.simple(format!(
        "Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{len} lru:0 lru_seconds_idle:{idle}"
    ));
    Ok(())
}

/// A snapshot has to close the gate itself, so the work begins once this has opened it.
fn reload(unit: &mut Unit<'_>, args: Args<'_>) -> Result {
    let (server, saves) = (unit.session.server.clone(), args.len() == 2);
    let rules = server.rulebook.rules();
    if args.rest(2).any(|option| Keyword::new(option).get() != b"nosave") {
        return Err(Error::Fixed("ERR DEBUG RELOAD only supports the NOSAVE option."));
    } else if unit.is_transaction || rules.loading || rules.is_reloading {
        return Err(Error::Fixed("ERR DEBUG RELOAD cannot run in a transaction, or during a load"));
    } else if !saves && (rules.config.primary.is_some() || rules.failover.is_some()) {
        return Err(Error::Fixed(
            "ERR DEBUG RELOAD NOSAVE would set a replica apart from its primary",
        ));
    }
    server.rulebook.amend(|rules| rules.is_reloading = true);
    let reloaded = server.supervisor.reload(saves);
    unit.session.defer(async {
        reloaded.await.map_err(|error| Error::text(format!("ERR {error}")))?;
        Ok(Value::Simple("OK".into()))
    });
    Ok(())
}
