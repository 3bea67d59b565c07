//! `EVAL` and `SCRIPT`: running a script's commands, and the cache of scripts.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_cluster::Slot;
use rdma_kv_lua::{Digest, Failure, Flags, Host, Inputs, Killed, Manner, Outcome, Script, Words};
use rdma_kv_protocol::resp::{Value, Version};
use rdma_kv_store::{DbIndex, Recipients, StripeSet};

use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{
    self, AllowBusy, DenyOom, MayReplicate, NoMandatoryKeys, NoScript, ReadOnly, SkipMonitor,
    Stale, Write,
};
use crate::command::access::{self, Context};
use crate::command::admission::{STALE, busy, require_rights};
use crate::command::args::{Keyword, integer};
use crate::command::keys::{Keys, READ, READ_UPDATE};
use crate::command::routing::{self, Claim, Diversion};
use crate::command::{
    Args, Call, Command, Error, Family, Result, Row, Run, Session, Unit, renaming,
};
use crate::shared::{KillError, Routine, Tenure, Turn};

pub(super) static FAMILY: Family = Family {
    group: "scripting",
    category: Some("scripting"),
    commands: &[
        Command::new("eval", -3, WRITING, Run::Exclusive(WRITTEN, eval))
            .summary("Runs a Lua script, while no other command runs."),
        Command::new("evalsha", -3, WRITING, Run::Exclusive(WRITTEN, evalsha))
            .summary("Runs a cached script, given its SHA-1 digest."),
        Command::new("eval_ro", -3, READING, Run::Exclusive(READ_ONLY, eval))
            .summary("Runs a Lua script that may not write."),
        Command::new("evalsha_ro", -3, READING, Run::Exclusive(READ_ONLY, evalsha))
            .summary("Runs a cached script that may not write."),
        Command::new("script", -2, &[], Run::Container).summary("Works on scripts.").subcommands(
            &[
                Command::new("script|load", 3, CACHING, Run::Session(load))
                    .summary("Caches a script until the next flush, and replies with its digest."),
                Command::new("script|exists", -3, CACHING, Run::Session(exists))
                    .summary("Tells which of some digests are those of cached scripts."),
                Command::new("script|show", 3, CACHING, Run::Session(show))
                    .summary("Reads a cached script."),
                Command::new("script|flush", -2, CACHING, Run::Session(flush))
                    .summary("Empties the cache of scripts."),
                Command::new(
                    "script|kill",
                    2,
                    &[NoScript, AllowBusy],
                    Run::Session(|session, _, reply| kill(Routine::Script, session, reply)),
                )
                .summary("Stops the running script, unless it has written."),
                help("script|help"),
            ],
        ),
    ],
};

pub(super) const WRITING: &[Flag] = &[NoScript, Stale, SkipMonitor, NoMandatoryKeys, MayReplicate];
pub(super) const READING: &[Flag] = &[ReadOnly, NoScript, Stale, SkipMonitor, NoMandatoryKeys];
const CACHING: &[Flag] = &[NoScript, Stale];
pub(super) const WRITTEN: Keys = Keys::announced_at(2, READ_UPDATE);
pub(super) const READ_ONLY: Keys = Keys::announced_at(2, READ);

const NO_SCRIPT: Error = Error::Fixed("NOSCRIPT No matching script.");
const KILLED: &str = "ERR Script killed by user with SCRIPT KILL.";

/// What ends a script from outside.
pub(super) enum Abort {
    Killed,
    Failed(Error),
}

impl From<Killed> for Abort {
    fn from(_: Killed) -> Self {
        Self::Killed
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Composed(failure.text.into())
    }
}

fn eval<'a>(
    unit: &'a mut Unit<'_>,
    args: Args<'a>,
    reply: &'a mut Reply,
) -> LocalBoxFuture<'a, Result> {
    async move {
        let inputs = inputs(args, integer(&args[2])?, reply.version())?;
        let server = unit.session.server.clone();
        let (digest, turn) = (Digest::of(&args[1]), server.scripts.running.begin(None));
        let cached = server.scripts.cache.lock().get(&digest);
        let script = match cached {
            Some(script) => script,
            None => {
                let script = compile(Script::new(digest, &args[1])?, Some(&turn)).await?;
                server.scripts.cache.lock().insert(script.clone(), Tenure::Recent);
                script
            }
        };
        Driver::new(unit, args, script.flags, turn)?.run(script, inputs, reply).await
    }
    .boxed_local()
}

fn evalsha<'a>(
    unit: &'a mut Unit<'_>,
    args: Args<'a>,
    reply: &'a mut Reply,
) -> LocalBoxFuture<'a, Result> {
    async move {
        let digest = Digest::parse(&args[1]).ok_or(NO_SCRIPT)?;
        let inputs = inputs(args, integer(&args[2])?, reply.version())?;
        let server = unit.session.server.clone();
        let script = server.scripts.cache.lock().get(&digest).ok_or(NO_SCRIPT)?;
        let turn = server.scripts.running.begin(None);
        Driver::new(unit, args, script.flags, turn)?.run(script, inputs, reply).await
    }
    .boxed_local()
}

/// Those of a request that announces `count` keys.
pub(super) fn inputs(args: Args<'_>, count: i64, version: Version) -> Result<Inputs> {
    let count =
        usize::try_from(count).map_err(|_| Error::Fixed("ERR Number of keys can't be negative"))?;
    let mut words = args.rest(3).map(Vec::from);
    if count > words.len() {
        return Err(Error::Fixed("ERR Number of keys can't be greater than number of args"));
    }
    Ok(Inputs { keys: words.by_ref().take(count).collect(), arguments: words.collect(), version })
}

/// Returns the script if it compiles. A long one lets the core's other clients run meanwhile.
async fn compile(script: Script, turn: Option<&Turn<'_>>) -> Result<Arc<Script>> {
    let script = Arc::new(script);
    let compiled = rdma_kv_lua::compile(script.clone(), || turn.is_some_and(Turn::is_killed));
    compiled.await.map_err(|Killed| Error::Fixed(KILLED))??;
    Ok(script)
}

/// Runs the commands of a script or a function, as far as it is allowed them.
pub(super) struct Driver<'a, 'u> {
    unit: &'a mut Unit<'u>,
    command: &'static Row,
    turn: Turn<'a>,
    is_read_only: bool,
    /// Unset by the first write: a script is never stopped half-way for want of memory.
    lacks_memory: bool,
    /// The client's database, which a script's `SELECT` does not change.
    selected: DbIndex,
    /// In a cluster, the one slot that it keeps to, once that is known. `None` if it need not.
    home: Option<Option<Slot>>,
}

impl<'a, 'u> Driver<'a, 'u> {
    /// What has `declared` whether it writes is refused as a whole. Admission has mostly seen to that,
    /// but cannot know what a transaction loads on its way.
    pub(super) fn new(
        unit: &'a mut Unit<'u>,
        args: Args<'_>,
        declared: Option<Flags>,
        turn: Turn<'a>,
    ) -> Result<Self> {
        let (command, flags) = (args.command, declared.unwrap_or_default());
        let is_clustered = unit.session.rules.routes.is_some();
        if is_clustered && flags.has(Flags::NO_CLUSTER) {
            return Err(Error::Fixed(
                "ERR Can not run script on cluster, 'no-cluster' flag is set.",
            ));
        }
        if unit.permit.is_stale && !flags.has(Flags::ALLOW_STALE) {
            return Err(STALE);
        }
        let lacks_memory = unit.permit.lacks_memory && !flags.has(Flags::ALLOW_OOM);
        if declared.is_some() && !flags.has(Flags::NO_WRITES) {
            if command.has(ReadOnly) {
                return Err(Error::Fixed(
                    "ERR Can not execute a script with write flag using *_ro command.",
                ));
            } else if lacks_memory {
                return Err(Error::OUT_OF_MEMORY);
            }
            unit.permit.check_write()?;
        }
        let is_read_only = command.has(ReadOnly) || flags.has(Flags::NO_WRITES);
        let selected = unit.session.choices.db;
        let home = (is_clustered && declared.is_some() && !flags.has(Flags::ALLOW_CROSS_SLOT))
            .then(|| routing::slot_of_request(args).ok().flatten());
        Ok(Self { unit, command, turn, is_read_only, lacks_memory, selected, home })
    }

    async fn run(mut self, script: Arc<Script>, inputs: Inputs, reply: &mut Reply) -> Result {
        let outcome = rdma_kv_lua::run(script, inputs, &mut self).await;
        self.finish(outcome, KILLED, reply)
    }

    /// Replies with how it has ended. `killed` is the error for a kill.
    pub(super) fn finish(
        self,
        outcome: std::result::Result<Outcome, Abort>,
        killed: &'static str,
        reply: &mut Reply,
    ) -> Result {
        self.unit.session.choices.db = self.selected;
        let outcome = outcome.map_err(|abort| match abort {
            Abort::Killed => Error::Fixed(killed),
            Abort::Failed(error) => error,
        });
        match outcome? {
            Ok(result) => reply.get_mut().extend_from_slice(&result),
            Err(Failure { text, is_counted: true }) => {
                self.unit.session.registration.counters().commands[self.command.id].failed.add(1);
                reply.error(text);
            }
            Err(failure) => return Err(failure.into()),
        }
        Ok(())
    }

    fn admit(&mut self, words: Words) -> Result<Call> {
        let call = parse(&words, self.unit.session)?;
        let routed = self.route(call.args());
        let session = &*self.unit.session;
        let command = call.command;
        let refusal = if command.has(NoScript) {
            Error::Fixed("ERR This Valkey command is not allowed from script")
        } else if let Err(error) = require_rights(call.args(), Context::Script, session, None) {
            error
        } else if let Err(error) = routed {
            error
        } else if self.unit.permit.is_stale && !command.has(Stale) {
            Error::Fixed("ERR Can not execute the command on a stale replica")
        } else if self.is_read_only && (command.has(Write) || command.has(MayReplicate)) {
            Error::Fixed("ERR Write commands are not allowed from read-only scripts.")
        } else if self.lacks_memory && command.has(DenyOom) {
            Error::OUT_OF_MEMORY
        } else if command.has(Write)
            && let Err(error) = self.unit.permit.check_write()
        {
            error
        } else {
            return Ok(call);
        };
        self.unit.session.registration.counters().commands[command.id].rejected.add(1);
        Err(refusal)
    }

    /// Fails unless the command's keys are this node's, and in the script's slot if it has one.
    fn route(&mut self, args: Args<'_>) -> Result {
        let session = &*self.unit.session;
        routing::require_mode(args, &session.rules)?;
        if session.rules.routes.is_none() {
            return Ok(());
        }
        let word = |diversion: Diversion| diversion.word_for_script(args.command.name);
        let claim = Claim::of([args].into_iter(), args.command.has(Write), session);
        let Some(claim) = claim.map_err(word)? else { return Ok(()) };
        if let Some(transit) = claim.route(&session.rules).map_err(word)? {
            self.unit.with(&StripeSet::ALL, |db| transit.check(db, [args]))?.map_err(word)?;
        }
        if self.home.as_mut().is_some_and(|home| *home.get_or_insert(claim.slot) != claim.slot) {
            return Err(Error::Fixed(
                "ERR Script attempted to access keys that do not hash to the same slot",
            ));
        }
        Ok(())
    }
}

impl Host for Driver<'_, '_> {
    type Abort = Abort;

    async fn call(&mut self, words: Words, manner: Manner) -> std::result::Result<Vec<u8>, Abort> {
        let mut reply = Reply::new(manner.version);
        match self.admit(words) {
            Ok(call) => {
                if call.command.has(Write) {
                    self.turn.protect();
                    self.lacks_memory = false;
                }
                if self.turn.is_killed() {
                    return Err(Abort::Killed);
                }
                let (replicas, ledger) = (manner.is_replicated, manner.is_logged);
                self.unit.replicate(Recipients { replicas, ledger });
                self.unit.call(&call, &mut reply).await;
            }
            Err(error) => self.unit.session.write_error(&error, "", &mut reply),
        }
        reply.into_bytes().map_err(|error| Abort::Failed(error.into()))
    }

    fn may_call(&self, words: &Words) -> Option<bool> {
        let session = &*self.unit.session;
        parse(words, session).ok().map(|call| access::allows(call.args(), session))
    }

    fn is_killed(&self) -> bool {
        self.turn.is_killed()
    }
}

fn parse(words: &Words, session: &Session) -> Result<Call> {
    let named = renaming::find(&session.server.rulebook.renames, &words[0]);
    Call::resolved(words.iter().map(Vec::as_slice), named).map_err(|error| match named {
        None => Error::Fixed("ERR Unknown command called from script"),
        Some(_) if error.message("").starts_with(b"ERR unknown subcommand") => error,
        Some(_) => Error::Fixed("ERR Wrong number of args calling command from script"),
    })
}

fn load(session: &mut Session, args: Args<'_>, _: &mut Reply) -> Result {
    let (script, server) = (Script::new(Digest::of(&args[2]), &args[2])?, session.server.clone());
    session.defer(async move {
        let script = compile(script, None).await?;
        let digest = script.digest.as_bytes().to_vec();
        server.scripts.cache.lock().insert(script, Tenure::UntilFlushed);
        Ok(Value::Bulk(digest.into()))
    });
    Ok(())
}

fn cached(session: &Session, digest: &[u8]) -> Option<Arc<Script>> {
    session.server.scripts.cache.lock().peek(&Digest::parse(digest)?).cloned()
}

fn exists(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    args.rest(2).for_each(|digest| reply.integer(cached(session, digest).is_some().into()));
    Ok(())
}

fn show(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk(&cached(session, &args[2]).ok_or(NO_SCRIPT)?.text);
    Ok(())
}

fn flush(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let is_mode = |word| matches!(Keyword::new(word).get(), b"sync" | b"async");
    if args.len() > 3 || !args.rest(2).all(is_mode) {
        return Err(Error::Fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    session.server.scripts.cache.lock().clear();
    reply.ok();
    Ok(())
}

pub(super) fn kill(routine: Routine, session: &Session, reply: &mut Reply) -> Result {
    session.server.scripts.running.kill(routine).map(|()| reply.ok()).map_err(|error| match error {
        KillError::Idle => Error::Fixed("NOTBUSY No scripts in execution right now."),
        KillError::HasWritten => Error::Fixed(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. \
             You can either wait the script termination or kill the server in a hard way using \
             the SHUTDOWN NOSAVE command.",
        ),
        KillError::Mismatch => busy(session),
    })
}
