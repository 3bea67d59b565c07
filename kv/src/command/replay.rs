//! Running a primary's stream of writes.

use std::io;
use std::sync::Arc;

use rdma_kv_protocol::resp::{Batch, Request};

use super::args::{Keyword, database};
use super::{Args, Call, Error, Result, Run, table};
use crate::connection::{Input, Reply};
use crate::server::{Rules, Shared, Topic};
use crate::store::{Closed, Db, DbIndex, KeyHash, Lookahead, StripeSet};

const BATCH: usize = 32;

pub(crate) struct Replay {
    server: Arc<Shared>,
    rules: Arc<Rules>,
    epoch: u64,
    selected: DbIndex,
    /// The commands of a transaction that has not all arrived, and its bytes so far.
    open: Option<(Vec<Call>, Vec<u8>)>,
    /// Whether the primary has asked for an acknowledgement.
    asked: bool,
    /// Where replies go to be dropped.
    replies: Reply,
}

/// Why it has stopped.
pub(crate) enum Step {
    Starved,
    Asked,
    Gate,
}

impl Replay {
    /// It runs nothing once the rules have another `epoch`.
    pub(crate) fn new(server: Arc<Shared>, epoch: u64) -> Self {
        let selected = server.store.journal.extent().end.selected.unwrap_or_default();
        Self {
            rules: server.rules(),
            server,
            epoch,
            selected,
            open: None,
            asked: false,
            replies: Reply::default(),
        }
    }

    pub(crate) fn run(&mut self, input: &mut Input) -> io::Result<Step> {
        // The primary has applied its own limit.
        input.limits_mut().bulk_len = isize::MAX as usize;
        let (mut batch, mut hashes) = (Batch::new(), Vec::new());
        loop {
            let parsed = input.parse(&mut batch, BATCH);
            hashes.clear();
            hashes.extend(
                batch.iter(input.bytes()).filter_map(|request| request.get(1)).map(KeyHash::of),
            );
            let mut lookahead = Lookahead::new(&self.rules.config.store, self.selected);
            lookahead.seal(&self.server.store, &hashes);
            lookahead.reach(&self.server.store, &hashes, hashes.len());

            let mut done = 0;
            let outcome = batch.iter(input.bytes()).try_for_each(|request| {
                self.take(request, &input.bytes()[done..request.end()], &mut hashes)
                    .map_err(|error| (error, request))?;
                done = request.end();
                Ok(())
            });
            match outcome {
                Ok(()) => input.consume(batch.consumed()),
                Err((Error::Hold(_), _)) if self.rules.epoch != self.epoch => {
                    return Err(io::Error::other("it is no longer our primary"));
                }
                Err((Error::Hold(_), _)) => {
                    input.restart_at(done);
                    return Ok(Step::Gate);
                }
                Err((error, request)) => return Err(self.diverge(&error, request)),
            }
            parsed.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
            if std::mem::take(&mut self.asked) {
                return Ok(Step::Asked);
            }
            if batch.len() < BATCH {
                return Ok(Step::Starved);
            }
        }
    }

    /// To carry on would be to serve data that is not the primary's, so only a full sync will do.
    fn diverge(&self, error: &Error, request: Request<'_>) -> io::Error {
        self.server.store.journal.disown();
        let (name, error) =
            (super::error::excerpt(&request[0], 32).escape_ascii(), error.message(""));
        // The rest might repeat arguments.
        let error = String::from_utf8_lossy(&error)
            .split(", with args")
            .next()
            .unwrap_or_default()
            .escape_debug()
            .to_string();
        io::Error::new(
            io::ErrorKind::InvalidData,
            format!("its {name} command failed here: {error}"),
        )
    }

    fn take(&mut self, request: Request<'_>, bytes: &[u8], hashes: &mut Vec<KeyHash>) -> Result {
        let command = table::resolve(request).ok_or_else(|| table::unknown(request))?;
        if !command.accepts(request.len()) {
            return Err(Error::ARITY);
        }
        hashes.clear();
        hashes.extend(command.hash_keys(request));
        let args = Args { command, request, hashes };
        match (command.name, self.open.take()) {
            ("multi", None) => self.open = Some((Vec::new(), bytes.into())),
            ("exec", Some((calls, before))) => {
                let outcome = self.apply(calls.iter().map(Call::args), [&before, bytes]);
                return outcome.inspect_err(|_| self.open = Some((calls, before)));
            }
            (_, Some((mut calls, mut before))) => {
                calls.push(args.into());
                before.extend(bytes);
                self.open = Some((calls, before));
            }
            (_, None) => self.apply([args].into_iter(), [bytes, &[]])?,
        }
        Ok(())
    }

    /// Runs commands as one, and passes their bytes on while their stripes are still locked.
    fn apply<'a>(
        &mut self,
        commands: impl Iterator<Item = Args<'a>> + Clone,
        bytes: [&[u8]; 2],
    ) -> Result {
        let mut stripes = StripeSet::default();
        for args in commands.clone() {
            stripes.add(&match args.command.run {
                Run::Keys(..) => args.hashes.iter().copied().collect(),
                Run::Anywhere(..) | Run::Keyspace(_) => StripeSet::ALL,
                // Any one, so that a snapshot or a change of role comes wholly before or after.
                _ => [KeyHash::default()].into_iter().collect(),
            });
        }
        let Self { server, rules, selected, asked, replies, .. } = self;
        let mut db = server.store.open(&rules.config.store, *selected);
        db.replays = true;
        db.lock(&stripes)?;
        if !server.is_current(rules) || rules.epoch != self.epoch {
            drop(db);
            self.rules = self.server.rules();
            return Err(Closed.into());
        }
        for args in commands {
            let start = replies.mark();
            let outcome = run_one(server, &mut db, args, replies);
            replies.rewind(start);
            *asked |= outcome?;
        }
        *selected = db.index;
        bytes.into_iter().for_each(|part| server.store.journal.forward(part, db.index));
        Ok(())
    }
}

/// Returns whether it asks for an acknowledgement.
fn run_one(server: &Shared, db: &mut Db<'_>, args: Args<'_>, replies: &mut Reply) -> Result<bool> {
    match (args.command.run, args.command.name) {
        (Run::Keys(_, handler) | Run::Anywhere(_, handler) | Run::Keyspace(handler), _) => {
            handler(db, args, replies)?
        }
        (_, "select") => db.index = database(&args[1], db.tuning.databases)?,
        (_, "publish") => _ = server.channels.publish(Topic::Channel, &args[1], &args[2]),
        (_, "spublish") => _ = server.channels.publish(Topic::Shard, &args[1], &args[2]),
        (_, "replconf") => {
            return Ok(args.get(1).is_some_and(|word| Keyword::new(word).get() == b"getack"));
        }
        (_, "ping" | "function|flush" | "script|flush" | "script|load") => {}
        _ => return Err(Error::Fixed("a replica does not run it")),
    }
    Ok(false)
}
