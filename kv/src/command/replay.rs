//! Running a primary's stream of writes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::{io, slice};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_protocol::resp::{Batch, Request};
use rdma_kv_store::{Db, DbIndex, KeyHash, Libraries, Lookahead, Passage, Store, StripeSet};

use super::args::{Keyword, database};
use super::families::{cluster, function};
use super::{Args, Call, Error, Flag, Hold, Result, Row, Run, monitor, renaming, routing, table};
use crate::buffer::{Input, Reply};
use crate::config::Primary;
use crate::shared::{Channels, Node, Rulebook, Rules, Saves, Topic};

const BATCH: usize = 32;

pub(crate) struct Replay<'s> {
    store: &'s Store,
    rulebook: &'s Rulebook,
    channels: &'s Channels,
    saves: &'s Saves,
    node: Option<&'s Node>,
    rules: Arc<Rules>,
    epoch: u64,
    selected: DbIndex,
    /// The commands of a transaction that has not all arrived.
    open: Option<Vec<Call>>,
    /// What has been compiled for the next request.
    supplied: Option<Compiled>,
    /// The libraries of the commands that have been taken and not yet applied.
    libraries: VecDeque<Box<Libraries>>,
    /// The bytes that have been taken and not yet applied.
    passage: Passage,
    /// Whether the primary has asked for an acknowledgement.
    asked: bool,
    /// Where replies go to be dropped.
    replies: Reply,
}

/// Where in its input a request is.
type Source<'a> = (&'a Input, Range<usize>);

/// The libraries that a request brings, or why they do not load.
pub(crate) struct Compiled(Result<Box<Libraries>>);

/// Why it has stopped.
pub(crate) enum Step<'s> {
    Starved,
    Asked,
    Gate,
    /// A pause holds back the primary's writes too.
    Paused,
    /// The next request needs what this makes: see [`Replay::supply`].
    Compile(LocalBoxFuture<'s, Compiled>),
}

impl<'s> Replay<'s> {
    /// It runs nothing once the rules have another `epoch`.
    pub(crate) fn new(
        store: &'s Store,
        rulebook: &'s Rulebook,
        channels: &'s Channels,
        saves: &'s Saves,
        node: Option<&'s Node>,
        epoch: u64,
    ) -> Self {
        let selected = store.journal.extent().end.selected.unwrap_or_default();
        Self {
            store,
            rulebook,
            channels,
            saves,
            node,
            rules: rulebook.rules(),
            epoch,
            selected,
            open: None,
            supplied: None,
            libraries: VecDeque::new(),
            passage: Passage::default(),
            asked: false,
            replies: Reply::default(),
        }
    }

    /// Takes the outcome of a [`Step::Compile`], before it is run again.
    pub(crate) fn supply(&mut self, compiled: Compiled) {
        self.supplied = Some(compiled);
    }

    pub(crate) fn run(&mut self, input: &mut Input) -> io::Result<Step<'s>> {
        if !self.rules.are_current(self.store) {
            self.rules = self.rulebook.rules();
        }
        if self.rules.epoch != self.epoch {
            return Err(io::Error::other("it is no longer our primary"));
        }
        if self.rules.hold_writes() {
            return Ok(Step::Paused);
        }
        let (mut batch, mut hashes, mut scratch) = (Batch::new(), Vec::new(), Vec::new());
        loop {
            let parsed = input.parse(&mut batch, BATCH);
            hashes.clear();
            hashes.extend(
                batch.iter(input.bytes()).filter_map(|request| request.get(1)).map(KeyHash::of),
            );
            let mut lookahead = Lookahead::new(&self.rules.config.store, self.selected);
            lookahead.seal(self.store, &hashes);
            lookahead.reach(self.store, &hashes, hashes.len());

            let (mut done, mut compiling) = (0, None);
            let outcome = batch.iter(input.bytes()).try_for_each(|request| {
                let sent = if done == 0 { input.restore(request, &mut scratch) } else { request };
                self.take(sent, (input, done..request.end()), &mut hashes, &mut compiling)
                    .map_err(|error| (error, request))?;
                done = request.end();
                Ok(())
            });
            match outcome {
                Ok(()) => input.consume(batch.consumed()),
                Err((Error::Hold(_), _)) => {
                    input.restart_at(done);
                    return Ok(compiling.map_or(Step::Gate, |call| self.compile(call)));
                }
                Err((error, request)) => return Err(self.diverge(&error, request)),
            }
            parsed.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
            if std::mem::take(&mut self.asked) {
                return Ok(Step::Asked);
            }
            if batch.len() < BATCH {
                input.set_aside_long_argument();
                return Ok(Step::Starved);
            }
        }
    }

    fn compile(&self, call: Call) -> Step<'s> {
        let store = self.store;
        let compiled = async move { Compiled(function::compile(call.args(), store, true).await) };
        Step::Compile(compiled.boxed_local())
    }

    /// To carry on would be to serve data that is not the primary's, so only a full sync will do.
    fn diverge(&self, error: &Error, request: Request<'_>) -> io::Error {
        self.store.journal.disown();
        io::Error::new(io::ErrorKind::InvalidData, describe(error, request))
    }

    /// A request whose libraries have yet to be compiled is held, and left in `uncompiled`.
    fn take(
        &mut self,
        request: Request<'_>,
        source: Source<'_>,
        hashes: &mut Vec<KeyHash>,
        uncompiled: &mut Option<Call>,
    ) -> Result {
        let Some(command) = table::resolve(request).or_else(|| stand_in(request)) else {
            let call = renaming::restore(&self.rulebook.renames, request)?;
            return self.take(call.args().request, source, hashes, uncompiled);
        };
        if !command.accepts(request.len()) {
            return Err(Error::ARITY);
        }
        hashes.clear();
        command.hash_keys(request, hashes);
        let args = Args { command, request, hashes };
        if function::compiles(command) {
            let Some(Compiled(libraries)) = self.supplied.take() else {
                *uncompiled = Some(args.into());
                return Err(Error::Hold(Hold::Turn));
            };
            self.libraries.push_back(libraries?);
        }
        match (command.name, self.open.take()) {
            ("multi", None) => self.open = Some(Vec::new()),
            ("exec", Some(calls)) => {
                let outcome = self.apply(calls.iter().map(Call::args), source);
                return outcome.inspect_err(|_| self.open = Some(calls));
            }
            (_, Some(mut calls)) => {
                calls.push(args.into());
                self.open = Some(calls);
            }
            (_, None) => {
                // If it is held at the gate, it is taken again.
                return self.apply([args].into_iter(), source).inspect_err(|_| {
                    self.supplied = self.libraries.pop_back().map(|it| Compiled(Ok(it)));
                });
            }
        }
        source.0.transcribe(source.1, &mut self.passage);
        Ok(())
    }

    /// Runs commands as one, and passes their bytes on while their stripes are still locked.
    fn apply<'a>(
        &mut self,
        commands: impl Iterator<Item = Args<'a>> + Clone,
        (input, last): Source<'_>,
    ) -> Result {
        let mut stripes = StripeSet::default();
        for args in commands.clone() {
            stripes.add(&match args.command.run {
                Run::Keys(..) => args.hashes.iter().copied().collect(),
                Run::Anywhere(..) | Run::Keyspace(_) => StripeSet::ALL,
                _ if args.command.has(Flag::Clustered) => StripeSet::ALL,
                // Any one, so that a snapshot or a change of role comes wholly before or after.
                _ => [KeyHash::default()].into_iter().collect(),
            });
        }
        let Self {
            store,
            rulebook,
            channels,
            saves,
            node,
            rules,
            selected,
            asked,
            replies,
            passage,
            libraries,
            ..
        } = self;
        let mut db = store.open(&rules.config.store, *selected);
        db.replays = true;
        db.incoming = input.long_argument().map_or(&[], slice::from_ref);
        db.lock(&stripes)?;
        let keyed = commands.clone().filter(|args| matches!(args.command.run, Run::Keys(..)));
        db.lock_for_waiters(keyed.flat_map(Args::keys))?;
        for args in commands {
            if function::compiles(args.command) {
                *db.compiled = libraries.pop_front();
            }
            let start = replies.mark();
            let outcome = run_one(&mut db, args, replies, channels, saves, *node);
            replies.rewind(start);
            *asked |= outcome?;
            if let Some(Primary { host, port }) =
                rules.config.primary.as_ref().filter(|_| rules.is_monitored)
            {
                monitor::show_from(&format!("{host}:{port}"), args, db.index, rulebook);
            }
        }
        *selected = db.index;
        input.transcribe(last, passage);
        store.journal.forward(passage, db.index);
        passage.clear();
        // Clients may be blocked in `XREAD`, and must not see keys that have expired.
        if db.has_waiters_to_serve() {
            db.replays = false;
            db.serve_waiters();
        }
        Ok(())
    }
}

/// A Valkey primary tells its replicas how far an atomic import of slots has come. The keys follow
/// as ordinary writes, so that is as good as a `PING`.
fn stand_in(request: Request<'_>) -> Option<&'static Row> {
    let is = |at, word: &[u8]| request.get(at).is_some_and(|it| it.eq_ignore_ascii_case(word));
    table::find(b"ping").filter(|_| is(0, b"cluster") && is(1, b"syncslots"))
}

/// How a request from another server or a file has failed, as text for the log.
pub(super) fn describe(error: &Error, request: Request<'_>) -> String {
    let (name, error) = (super::error::excerpt(&request[0], 32).escape_ascii(), error.message(""));
    let error = String::from_utf8_lossy(&error);
    // The rest might repeat arguments.
    let error = error.split(", with args").next().unwrap_or_default().escape_debug();
    format!("its {name} command failed here: {error}")
}

/// Returns whether it asks for an acknowledgement.
fn run_one(
    db: &mut Db<'_>,
    args: Args<'_>,
    replies: &mut Reply,
    channels: &Channels,
    saves: &Saves,
    node: Option<&Node>,
) -> Result<bool> {
    match (args.command.run, args.command.name) {
        (_, "cluster|setslot" | "cluster|failover") => {
            node.into_iter().for_each(|node| cluster::obey(node, db, args));
        }
        _ if node.is_none() && args.command.has(Flag::Clustered) => return Err(routing::DISABLED),
        (Run::Keys(_, handler) | Run::Anywhere(_, handler) | Run::Keyspace(handler), _) => {
            handler(db, args, replies)?;
            if args.command.has(Flag::Write) || args.command.has(Flag::MayReplicate) {
                db.transcribe(args.iter());
            }
            if args.command.has(Flag::Wipes) {
                saves.outdate();
            }
        }
        (_, "select") => db.index = database(&args[1], db.tuning.databases)?,
        (_, "publish") => _ = channels.publish(Topic::Channel, &args[1], &args[2]),
        (_, "spublish") => _ = channels.publish(Topic::Shard, &args[1], &args[2]),
        (_, "replconf") => {
            return Ok(args.get(1).is_some_and(|word| Keyword::new(word).get() == b"getack"));
        }
        (_, "ping" | "script|flush" | "script|load") => {}
        _ => return Err(Error::Fixed("a replica does not run it")),
    }
    Ok(false)
}
