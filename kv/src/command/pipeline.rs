//! Running the requests that a client has sent: parse a batch, prefetch its keys, run it.

use std::cell::RefCell;
use std::ops::Range;
use std::time::{Duration, Instant};

use rdma_kv_protocol::resp::{Batch, Request};

use super::dispatch::execute;
use super::session::Deferred;
use super::unit::Job;
use super::{Hold, Row, Session, table};
use crate::connection::{Input, Reply};
use crate::store::KeyHash;

/// Requests that are parsed and prefetched together: enough to overlap their cache misses, and few
/// enough that what was loaded for the first is still there when it runs.
const BATCH: usize = 32;

/// The bytes of replies after which a client lets the others on its core have a turn.
const TURN: usize = 256 << 10;

/// Likewise the time, for requests that piled up while it waited, or that are slow.
const TURN_TIME: Duration = Duration::from_millis(1);

/// Why no more requests were run.
pub(crate) enum Stop {
    /// No complete request is left.
    Starved,
    /// The client has had its turn.
    Yield,
    /// The next command cannot start yet.
    Hold(Hold),
    /// A command has yet to finish.
    Wait(Deferred),
    /// Likewise, but it is given up if the client hangs up.
    Block(Deferred),
    /// A command needs the store to itself.
    Exclusive(Job),
    /// The client is a replica from now on.
    Replicate(SyncRequest),
    /// The connection is to end, after the replies so far.
    Close,
}

pub(crate) struct SyncRequest {
    /// The history that the replica has, and how much of it.
    pub(crate) from: Option<(Box<[u8]>, u64)>,
    pub(crate) is_psync: bool,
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
    command: Option<&'static Row>,
    /// Which of the pipeline's `hashes` are this request's.
    keys: Range<usize>,
}

thread_local! {
    static PIPELINE: RefCell<Pipeline> = RefCell::default();
}

/// Runs requests from the front of `input`, and appends their replies to `reply`.
pub(crate) fn run_pipeline(input: &mut Input, session: &mut Session, reply: &mut Reply) -> Stop {
    // A transaction may have ended the connection.
    if let Some(stop) = session.stop.take() {
        return stop;
    }
    let (turn_end, started) = (reply.backlog() + TURN, Instant::now());
    session.clock = started;
    PIPELINE.with_borrow_mut(|pipeline| {
        loop {
            if let Some(stop) = pipeline.run_batch(input, session, reply, turn_end) {
                return stop;
            }
            if session.clock - started > TURN_TIME {
                return Stop::Yield;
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
        session.refresh();
        session.limit_requests(input.limits_mut());
        // AUTH raises the limits for the very next request.
        let at_most = if session.needs_password() { 1 } else { BATCH };
        let parsed = input.parse(&mut self.batch, at_most);
        let mut scratch = Vec::new();
        let first =
            self.batch.get(0, input.bytes()).map(|request| input.restore(request, &mut scratch));
        let requests = first.into_iter().chain(self.batch.iter(input.bytes()).skip(1));
        plan(requests.clone(), &mut self.plans, &mut self.hashes);
        if let Some(value) =
            input.long_argument().filter(|_| first.is_some() && session.incoming.is_empty())
        {
            session.incoming.push(value.clone());
        }
        if self.hashes.len() > 1 {
            let keys = &self.hashes[..self.hashes.len().min(session.rules.config.store.prefetch)];
            session.server().store.prefetch(keys, session.db);
        }

        let mut done = 0;
        let stop = requests.zip(&self.plans).find_map(|(request, plan)| {
            let planned = (plan.command, request, &self.hashes[plan.keys.clone()]);
            if let Err(hold) = execute(planned, session, reply) {
                return Some(Stop::Hold(hold));
            }
            done = request.end();
            if session.is_subscriber() && session.stop.is_none() {
                session.client().deliver(reply, usize::MAX);
            }
            session.stop.take().or((reply.backlog() >= turn_end).then_some(Stop::Yield))
        });
        if stop.is_some() {
            input.restart_at(done);
            return stop;
        }
        input.consume(self.batch.consumed());
        if let Err(error) = parsed {
            reply.error(format!("ERR {error}"));
            return Some(Stop::Close);
        }
        (self.batch.len() < at_most || input.bytes().is_empty()).then_some(Stop::Starved)
    }
}

/// Finds each request's command, and hashes its keys.
fn plan<'a>(
    requests: impl Iterator<Item = Request<'a>>,
    plans: &mut Vec<Plan>,
    hashes: &mut Vec<KeyHash>,
) {
    /// What one request with very many keys may leave allocated.
    const KEPT_HASHES: usize = 16 << 10;

    plans.clear();
    hashes.clear();
    hashes.shrink_to(KEPT_HASHES);
    requests.for_each(|request| {
        let (command, start) = (table::resolve(request), hashes.len());
        if let Some(command) = command.filter(|it| it.accepts(request.len())) {
            command.hash_keys(request).for_each(|hash| hashes.push(hash));
        }
        plans.push(Plan { command, keys: start..hashes.len() });
    });
}
