//! `EVAL` and `SCRIPT`: running a script's commands, and the cache of scripts.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_lua::{Digest, Failure, Host, Inputs, Killed, Script, Words};
use rdma_kv_protocol::resp::{Value, Version};

use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{
    self, AllowBusy, DenyOom, MayReplicate, NoMandatoryKeys, NoScript, ReadOnly, SkipMonitor,
    Stale, Write,
};
use crate::command::args::{Keyword, integer};
use crate::command::keys::{Keys, READ, READ_UPDATE};
use crate::command::{Args, Call, Command, Error, Family, Result, Row, Run, Session, Unit, table};
use crate::shared::{KillError, Tenure, Turn};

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
                Command::new("script|kill", 2, &[NoScript, AllowBusy], Run::Session(kill))
                    .summary("Stops the running script, unless it has written."),
                help("script|help"),
            ],
        ),
    ],
};

const WRITING: &[Flag] = &[NoScript, Stale, SkipMonitor, NoMandatoryKeys, MayReplicate];
const READING: &[Flag] = &[ReadOnly, NoScript, Stale, SkipMonitor, NoMandatoryKeys];
const CACHING: &[Flag] = &[NoScript, Stale];
const WRITTEN: Keys = Keys::announced_at(2, READ_UPDATE);
const READ_ONLY: Keys = Keys::announced_at(2, READ);

const NO_SCRIPT: Error = Error::Fixed("NOSCRIPT No matching script.");

impl From<Killed> for Error {
    fn from(_: Killed) -> Self {
        Self::Fixed("ERR Script killed by user with SCRIPT KILL.")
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
        let (inputs, server) = (inputs(args, reply.version())?, unit.session.server.clone());
        let (digest, turn) = (Digest::of(&args[1]), server.scripts.running.begin());
        let cached = server.scripts.cache.lock().get(&digest);
        let script = match cached {
            Some(script) => script,
            None => {
                let script = compile(Script::new(digest, &args[1])?, Some(&turn)).await?;
                server.scripts.cache.lock().insert(script.clone(), Tenure::Recent);
                script
            }
        };
        Driver::new(unit, args.command, &script, turn)?.run(script, inputs, reply).await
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
        let (inputs, server) = (inputs(args, reply.version())?, unit.session.server.clone());
        let script = server.scripts.cache.lock().get(&digest).ok_or(NO_SCRIPT)?;
        let turn = server.scripts.running.begin();
        Driver::new(unit, args.command, &script, turn)?.run(script, inputs, reply).await
    }
    .boxed_local()
}

fn inputs(args: Args<'_>, version: Version) -> Result<Inputs> {
    let count = usize::try_from(integer(&args[2])?)
        .map_err(|_| Error::Fixed("ERR Number of keys can't be negative"))?;
    let mut words = args.rest(3).map(Vec::from);
    if count > words.len() {
        return Err(Error::Fixed("ERR Number of keys can't be greater than number of args"));
    }
    Ok(Inputs { keys: words.by_ref().take(count).collect(), arguments: words.collect(), version })
}

/// Returns the script if it compiles. A long one lets the core's other clients run meanwhile.
async fn compile(script: Script, turn: Option<&Turn<'_>>) -> Result<Arc<Script>> {
    let script = Arc::new(script);
    rdma_kv_lua::compile(script.clone(), || turn.is_some_and(Turn::is_killed)).await??;
    Ok(script)
}

/// Runs a script's commands, as far as it is allowed them.
struct Driver<'a, 'u> {
    unit: &'a mut Unit<'u>,
    command: &'static Row,
    turn: Turn<'a>,
    is_read_only: bool,
    /// Unset by the first write: a script is never stopped half-way for want of memory.
    lacks_memory: bool,
}

impl<'a, 'u> Driver<'a, 'u> {
    /// A script with a shebang says beforehand whether it writes, so it is refused as a whole.
    fn new(
        unit: &'a mut Unit<'u>,
        command: &'static Row,
        script: &Script,
        turn: Turn<'a>,
    ) -> Result<Self> {
        let flags = script.flags.unwrap_or_default();
        let lacks_memory = unit.permit.lacks_memory && !flags.allow_oom;
        if script.flags.is_some() && !flags.no_writes {
            if command.has(ReadOnly) {
                return Err(Error::Fixed(
                    "ERR Can not execute a script with write flag using *_ro command.",
                ));
            } else if lacks_memory {
                return Err(Error::OUT_OF_MEMORY);
            }
            unit.permit.check_write()?;
        }
        let is_read_only = command.has(ReadOnly) || flags.no_writes;
        Ok(Self { unit, command, turn, is_read_only, lacks_memory })
    }

    async fn run(mut self, script: Arc<Script>, inputs: Inputs, reply: &mut Reply) -> Result {
        let selected = self.unit.session.choices.db;
        let outcome = rdma_kv_lua::run(script, inputs, &mut self).await;
        self.unit.session.choices.db = selected;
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

    fn admit(&self, words: Words) -> Result<Call> {
        let call = parse(&words)?;
        let command = call.command;
        let refusal = if command.has(NoScript) {
            Error::Fixed("ERR This Valkey command is not allowed from script")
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
}

impl Host for Driver<'_, '_> {
    type Abort = Error;

    async fn call(&mut self, words: Words, version: Version) -> Result<Vec<u8>> {
        let mut reply = Reply::new(version);
        match self.admit(words) {
            Ok(call) => {
                if call.command.has(Write) {
                    self.turn.protect();
                    self.lacks_memory = false;
                }
                if self.turn.is_killed() {
                    return Err(Killed.into());
                }
                self.unit.call(&call, &mut reply).await;
            }
            Err(error) => self.unit.session.write_error(&error, "", &mut reply),
        }
        Ok(reply.into_bytes()?)
    }

    /// There is only the default user, who may run every command.
    fn may_call(&self, words: &Words) -> Option<bool> {
        parse(words).ok().map(|_| true)
    }

    fn is_killed(&self) -> bool {
        self.turn.is_killed()
    }
}

fn parse(words: &Words) -> Result<Call> {
    Call::parse(words.iter().map(Vec::as_slice)).map_err(|error| match table::find(&words[0]) {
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

fn kill(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.server.scripts.running.kill().map(|()| reply.ok()).map_err(|error| {
        Error::Fixed(match error {
            KillError::Idle => "NOTBUSY No scripts in execution right now.",
            KillError::HasWritten => {
                "UNKILLABLE Sorry the script already executed write commands against the dataset. \
                 You can either wait the script termination or kill the server in a hard way using \
                 the SHUTDOWN NOSAVE command."
            }
        })
    })
}
