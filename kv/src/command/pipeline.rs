//! Running the requests that a client has sent: parse a batch, prefetch its keys, run it.

use std::cell::RefCell;
use std::ops::Range;

use rdma_kv_protocol::resp::{Batch, Request};

use super::session::Deferred;
use super::{Args, Command, Error, Result, Run, Session, table};
use crate::connection::{Input, Reply};
use crate::store::{KeyHash, Store, StripeSet};

/// Requests that are parsed and prefetched together: enough to overlap their cache misses, and few
/// enough that what was loaded for the first is still there when it runs.
const BATCH: usize = 32;

/// The most keys to prefetch for a batch, for the same reason.
const MAX_PREFETCH: usize = 4 * BATCH;

/// The bytes of replies after which a client lets the others on its core have a turn.
const TURN: usize = 256 << 10;

/// Why no more requests were run.
pub(crate) enum Stop {
    /// No complete request is left.
    Starved,
    /// The client has had its turn.
    Yield,
    /// A command has yet to finish.
    Wait(Deferred),
    /// The connection is to end, after the replies so far.
    Close,
}

/// Working memory, which all of a core's clients share so that it stays in the cache.
#[derive(Default)]
struct Pipeline {
    batch: Batch,
    /// One for each request of `batch`.
    plans: Vec<Plan>,
    hashes: Vec<KeyHash>,
}

struct Plan {
    command: Option<&'static Command>,
    /// Which of the pipeline's `hashes` are this request's.
    keys: Range<usize>,
}

thread_local! {
    static PIPELINE: RefCell<Pipeline> = RefCell::default();
}

/// Runs requests from the front of `input`, and appends their replies to `reply`.
pub(crate) fn run_pipeline(input: &mut Input, session: &mut Session, reply: &mut Reply) -> Stop {
    let turn_end = reply.backlog() + TURN;
    PIPELINE.with_borrow_mut(|pipeline| {
        loop {
            if let Some(stop) = pipeline.run_batch(input, session, reply, turn_end) {
                return stop;
            }
        }
    })
}

impl Pipeline {
    fn run_batch(
        &mut self,
        input: &mut Input,
        session: &mut Session,
        reply: &mut Reply,
        turn_end: usize,
    ) -> Option<Stop> {
        let parsed = input.parse(&mut self.batch, BATCH);
        let store = &session.server().store;
        self.plan(input.bytes(), store);
        if self.hashes.len() > 1 {
            store.prefetch(&self.hashes[..self.hashes.len().min(MAX_PREFETCH)], session.db);
        }

        let mut requests = self.batch.iter(input.bytes()).zip(&self.plans).enumerate();
        let stopped = requests.find_map(|(index, (request, plan))| {
            execute(plan.command, request, &self.hashes[plan.keys.clone()], session, reply);
            let stop = session.stop.take().or((reply.backlog() >= turn_end).then_some(Stop::Yield));
            Some((stop?, index + 1, request.end()))
        });
        drop(requests);

        let ran = stopped.as_ref().map_or(self.batch.len(), |&(_, ran, _)| ran);
        session.admission.counters().commands.add(ran);
        if let Some((stop, _, end)) = stopped {
            input.restart_at(end);
            return Some(stop);
        }
        input.consume(self.batch.consumed());
        if let Err(error) = parsed {
            reply.error(format!("ERR {error}"));
            return Some(Stop::Close);
        }
        (ran < BATCH).then_some(Stop::Starved)
    }

    /// Finds each request's command, and hashes its keys.
    fn plan(&mut self, input: &[u8], store: &Store) {
        /// What one request with very many keys may leave allocated.
        const KEPT_HASHES: usize = 16 << 10;

        self.plans.clear();
        self.hashes.clear();
        self.hashes.shrink_to(KEPT_HASHES);
        for request in self.batch.iter(input) {
            let command = table::resolve(request);
            let start = self.hashes.len();
            if let Some(keys) =
                command.filter(|it| it.accepts(request.len())).and_then(Command::keys)
            {
                self.hashes.extend(keys.positions(request).map(|at| store.hash(&request[at])));
            }
            self.plans.push(Plan { command, keys: start..self.hashes.len() });
        }
    }
}

/// Runs one request, and writes its reply or its error.
#[inline]
fn execute(
    command: Option<&'static Command>,
    request: Request<'_>,
    hashes: &[KeyHash],
    session: &mut Session,
    reply: &mut Reply,
) {
    let Some(command) = command else { return refuse(request, session, reply) };
    let start = reply.mark();
    if let Err(error) = call(Args { command, request: &request, hashes }, session, reply) {
        reply.rewind(start);
        error.write(command.name, reply);
    }
}

/// Locks what the command's row asks for, and calls its handler.
#[inline]
fn call(args: Args<'_>, session: &mut Session, reply: &mut Reply) -> Result {
    if !args.command.accepts(args.len()) {
        return Err(Error::ARITY);
    }
    let store = &session.server().store;
    let (handler, mut db) = match (args.command.run, args.hashes) {
        (Run::Keys(_, handler), &[hash]) => (handler, store.lock_one(hash, session.db)),
        (Run::Keys(_, handler), hashes) => {
            (handler, store.lock(&hashes.iter().copied().collect(), session.db))
        }
        (Run::Keyspace(handler), _) => (handler, store.lock(&StripeSet::ALL, session.db)),
        (Run::Session(handler), _) => return handler(session, args, reply),
        (Run::Container, _) => return Err(Error::ARITY),
    };
    handler(&mut db, args, reply)
}

/// Answers a request that names no command.
#[cold]
fn refuse(request: Request<'_>, session: &mut Session, reply: &mut Reply) {
    // A web page can make a browser send HTTP here, with commands in the body.
    if [&b"post"[..], b"host:"].iter().any(|http| request[0].eq_ignore_ascii_case(http)) {
        return session.close();
    }
    table::unknown(request).write("", reply);
}
