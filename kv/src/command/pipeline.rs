//! Running the requests that a client has sent: parse a batch, prefetch its keys, run it.

use std::cell::RefCell;
use std::ops::Range;
use std::ptr;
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

/// How many keys ahead of the running command entries are being loaded. Loads that are spread out
/// among the commands overlap with their work, whereas a burst of them waits for address translation.
const LOOKAHEAD: usize = 6;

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
            input.long_argument().zip(self.batch.get(0, input.bytes())).map(|(value, request)| {
                if session.incoming.is_empty() {
                    session.incoming.push(value.clone());
                }
                input.restore(request, &mut scratch)
            });
        let (batch, plans, hashes) = (&self.batch, &mut self.plans, &mut self.hashes);
        let requests = Requests { batch, input: input.bytes(), first };
        let prefetched = plan(&requests, plans, hashes, session);

        let (mut done, mut loading, mut stop) = (0, 0, None);
        for (index, plan) in plans.iter().enumerate() {
            while loading < prefetched.min(plan.keys.end + LOOKAHEAD) {
                session.server().store.prefetch_entry(hashes[loading], session.db);
                loading += 1;
            }
            let (request, hashes) = (requests.get(index), &hashes[plan.keys.clone()]);
            let is_repeated = plans.get(index + 1).is_some_and(|next| {
                next.command.map(ptr::from_ref) == plan.command.map(ptr::from_ref)
            });
            if let Err(hold) = execute((plan.command, request, hashes), is_repeated, session, reply)
            {
                stop = Some(Stop::Hold(hold));
                break;
            }
            done = request.end();
            if session.is_subscriber() && session.stop.is_none() {
                session.client().deliver(reply, usize::MAX);
            }
            if session.stop.is_some() || reply.backlog() >= turn_end {
                stop = session.stop.take().or(Some(Stop::Yield));
                break;
            }
        }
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

/// The requests of a batch, as they were sent.
struct Requests<'a> {
    batch: &'a Batch,
    input: &'a [u8],
    /// The first, if it has an argument that is not in the input.
    first: Option<Request<'a>>,
}

impl<'a> Requests<'a> {
    #[inline(always)]
    fn get(&self, index: usize) -> Request<'a> {
        match self.first {
            Some(first) if index == 0 => first,
            _ => self.batch.get(index, self.input).expect("it is in the batch"),
        }
    }
}

/// Finds each request's command, hashes its keys, and starts loading their buckets. Returns for how
/// many keys it has done that.
fn plan(
    requests: &Requests<'_>,
    plans: &mut Vec<Plan>,
    hashes: &mut Vec<KeyHash>,
    session: &Session,
) -> usize {
    /// What one request with very many keys may leave allocated.
    const KEPT_HASHES: usize = 16 << 10;

    plans.clear();
    hashes.clear();
    hashes.shrink_to(KEPT_HASHES);
    // A lone GET or SET has nothing to overlap with.
    let is_lone = requests.batch.len() == 1 && requests.get(0).len() <= 3;
    let most = if is_lone { 0 } else { session.rules.config.store.prefetch };
    for index in 0..requests.batch.len() {
        let request = requests.get(index);
        let (command, start) = (table::resolve(request), hashes.len());
        if let Some(keys) = command.filter(|it| it.accepts(request.len())).and_then(|it| it.keys())
        {
            for position in keys.positions(request) {
                let hash = KeyHash::of(&request[position]);
                if hashes.len() < most {
                    session.server().store.prefetch_bucket(hash, session.db);
                }
                hashes.push(hash);
            }
        }
        plans.push(Plan { command, keys: start..hashes.len() });
    }
    hashes.len().min(most)
}
