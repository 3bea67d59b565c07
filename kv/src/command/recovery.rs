//! Running the commands of an append-only file, while the server loads.

use std::mem;
use std::sync::Arc;

use rdma_kv_protocol::resp::Request;
use rdma_kv_store::{DbIndex, KeyHash, Store, StripeSet};

use super::args::database;
use super::families::function;
use super::replay::describe;
use super::{Args, Call, Error, Flag, Result, Run, renaming, table};
use crate::buffer::Reply;
use crate::shared::{Rulebook, Rules};

/// The commands that a file may have besides writes, and that leave nothing to restore.
const IDLE: &[&str] = &["ping", "replconf", "publish", "spublish", "script|load", "script|flush"];

/// Runs one file's commands, in order.
pub(crate) struct Recovery<'s> {
    store: &'s Store,
    rulebook: &'s Rulebook,
    rules: Arc<Rules>,
    selected: DbIndex,
    /// The commands of a transaction that has yet to end.
    open: Option<Vec<Call>>,
    hashes: Vec<KeyHash>,
    /// Where replies go to be dropped.
    replies: Reply,
    /// Why commands did not fit the data, as happens when a script has kept some from the file.
    pub(crate) misfits: Misfits,
}

#[derive(Default)]
pub(crate) struct Misfits {
    pub(crate) count: u64,
    pub(crate) first: String,
}

impl<'s> Recovery<'s> {
    pub(crate) fn new(store: &'s Store, rulebook: &'s Rulebook) -> Self {
        let (selected, open, hashes, replies, misfits) = Default::default();
        Self { store, rulebook, rules: rulebook.rules(), selected, open, hashes, replies, misfits }
    }

    /// Whether it holds back commands until their `EXEC`.
    pub(crate) fn is_in_transaction(&self) -> bool {
        self.open.is_some()
    }

    /// Runs the next command, or gives the reason why the file cannot be loaded.
    pub(crate) async fn run(&mut self, request: Request<'_>) -> std::result::Result<(), String> {
        let refused = |error| describe(&error, request);
        let Some(command) = table::resolve(request) else {
            let call = renaming::restore(&self.rulebook.renames, request).map_err(refused)?;
            return Box::pin(self.run(call.args().request)).await;
        };
        if !command.accepts(request.len()) {
            return Err(refused(Error::Composed(Error::ARITY.message(command.name).into())));
        }
        let mut hashes = mem::take(&mut self.hashes);
        hashes.clear();
        command.hash_keys(request, &mut hashes);
        let args = Args { command, request, hashes: &hashes };
        match (command.name, &mut self.open) {
            ("multi", None) => self.open = Some(Vec::new()),
            ("multi", Some(_)) => return Err("a transaction starts within another".into()),
            ("exec", None) => return Err("a transaction ends that has not started".into()),
            ("exec", Some(_)) => {
                for call in self.open.take().unwrap_or_default() {
                    self.apply(call.args()).await?;
                }
            }
            (_, Some(calls)) => calls.push(args.into()),
            (_, None) => self.apply(args).await?,
        }
        self.hashes = hashes;
        Ok(())
    }

    async fn apply(&mut self, args: Args<'_>) -> std::result::Result<(), String> {
        let mut pass = None;
        let error = loop {
            match self.attempt(args).await {
                Ok(()) => return Ok(()),
                // A client has changed the settings, or is about to.
                Err(Error::Hold(_)) => {
                    drop(pass.take());
                    pass.insert(self.store.gate.pass()).turn().await;
                    self.rules = self.rulebook.rules();
                }
                Err(error) => break error,
            }
        };
        let reason = describe(&error, args.request);
        if !is_misfit(args, &error) {
            return Err(reason);
        }
        if self.misfits.count == 0 {
            self.misfits.first = reason;
        }
        self.misfits.count += 1;
        Ok(())
    }

    async fn attempt(&mut self, args: Args<'_>) -> Result {
        let tuning = &self.rules.config.store;
        let (handler, stripes) = match (args.command.run, args.command.name) {
            _ if self.rules.routes.is_none() && args.command.has(Flag::Clustered) => {
                return Err(super::routing::DISABLED);
            }
            (Run::Keys(_, handler), _) => (handler, args.hashes.iter().copied().collect()),
            (Run::Anywhere(_, handler) | Run::Keyspace(handler), _) => (handler, StripeSet::ALL),
            (_, "select") => {
                return database(&args[1], tuning.databases).map(|it| self.selected = it);
            }
            (_, name) if IDLE.contains(&name) => return Ok(()),
            _ => return Err(Error::Fixed("it is not run from a file")),
        };
        let mut db = self.store.open(tuning, self.selected);
        if function::compiles(args.command) {
            *db.compiled = Some(Box::pin(function::compile(args, self.store, true)).await?);
        }
        db.replays = true;
        db.lock(&stripes)?;
        let start = self.replies.mark();
        let outcome = handler(&mut db, args, &mut self.replies);
        self.replies.rewind(start);
        outcome
    }
}

/// Whether a command failed for what its keys hold, and not for what it says. Valkey passes over
/// both, but the second would lose a write.
fn is_misfit(args: Args<'_>, error: &Error) -> bool {
    const OF_THE_DATA: &[&str] = &[
        "WRONGTYPE",
        "BUSYKEY",
        "BUSYGROUP",
        "NOGROUP",
        "ERR no such key",
        "ERR index out of range",
        "ERR increment or decrement would overflow",
        "ERR hash value is not",
        "ERR The ID specified in X",
        "ERR The XGROUP subcommand requires the key",
    ];
    let message = error.message("");
    let is_counter = matches!(args.command.name, "incr" | "decr" | "incrby" | "decrby");
    args.command.has(Flag::Write)
        && (is_counter || OF_THE_DATA.iter().any(|start| message.starts_with(start.as_bytes())))
}
