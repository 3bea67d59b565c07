//! Running the requests that a client has sent: parse a batch, prefetch its keys, run it.

use std::cell::RefCell;
use std::ops::Range;
use std::ptr;
use std::time::{Duration, Instant};

use rdma_kv_protocol::resp::{Batch, Request};
use rdma_kv_store::{KeyHash, Lookahead};

use super::dispatch::execute;
use super::streak::Streak;
use super::{Args, Row, Session, Stop, table};
use crate::buffer::{Input, Reply};

/// Requests that are parsed and prefetched together: enough to overlap their cache misses, and few
/// enough that what was loaded for the first is still there when it runs.
const BATCH: usize = 32;

/// The calls of a batch of more bytes than this may each take long, and are no [`Streak`].
pub(super) const STREAK_BYTES: usize = 128 << 10;

/// The bytes of replies after which a client lets the others on its core have a turn.
pub(super) const TURN: usize = 256 << 10;

/// Likewise the time, for requests that piled up while it waited, or that are slow.
const TURN_TIME: Duration = Duration::from_millis(1);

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

impl Plan {
    /// Whether it is a call of `command` on one key.
    #[inline]
    fn calls(&self, command: &Row) -> bool {
        self.command.is_some_and(|own| ptr::eq(own, command)) && self.keys.len() == 1
    }
}

thread_local! {
    static PIPELINE: RefCell<Pipeline> = RefCell::default();
}

/// Runs requests from the front of `input`, and appends their replies to `reply`.
pub(crate) fn run_pipeline(input: &mut Input, session: &mut Session, reply: &mut Reply) -> Stop {
    // A transaction may have ended the connection.
    if let Some(stop) = session.flow.stop.take() {
        return stop;
    }
    // What a write has invalidated is known before the answer to any request that came after it.
    session.deliver(reply, usize::MAX);
    let (turn_end, started) = (reply.backlog() + TURN, Instant::now());
    session.activity.clock = started;
    PIPELINE.with_borrow_mut(|pipeline| {
        loop {
            if let Some(stop) = pipeline.run_batch(input, session, reply, turn_end) {
                return stop;
            }
            if session.activity.clock - started > TURN_TIME {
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
                if session.preparation.incoming.is_empty() {
                    session.preparation.incoming.push(value.clone());
                }
                input.restore(request, &mut scratch)
            });
        let (batch, plans, hashes) = (&self.batch, &mut self.plans, &mut self.hashes);
        let requests = Requests { batch, input: input.bytes(), first };
        let lookahead = plan(&requests, plans, hashes, session);
        let mut planned = Planned { requests, plans, hashes, lookahead, next: 0 };
        let stop = planned.run(session, reply, turn_end);
        if stop.is_some() {
            let done =
                planned.next.checked_sub(1).map_or(0, |last| planned.requests.get(last).end());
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

/// A batch that is ready to run.
struct Planned<'a> {
    requests: Requests<'a>,
    plans: &'a [Plan],
    hashes: &'a [KeyHash],
    lookahead: Lookahead,
    /// The first request that has not run.
    next: usize,
}

impl Planned<'_> {
    /// Runs all of it, unless there is a reason to stop.
    fn run(&mut self, session: &mut Session, reply: &mut Reply, turn_end: usize) -> Option<Stop> {
        while let Some(plan) = self.plans.get(self.next) {
            match self.run_streak(session, reply, turn_end) {
                0 => {
                    self.lookahead.reach(session.store(), self.hashes, plan.keys.end);
                    let (request, hashes) =
                        (self.requests.get(self.next), &self.hashes[plan.keys.clone()]);
                    if let Err(hold) = execute((plan.command, request, hashes), session, reply) {
                        return Some(Stop::Hold(hold));
                    }
                    self.next += 1;
                }
                count => self.next += count,
            }
            if !session.is_plain && session.flow.stop.is_none() {
                session.deliver(reply, usize::MAX);
            }
            if session.flow.stop.is_some() || reply.backlog() >= turn_end {
                return session.flow.stop.take().or(Some(Stop::Yield));
            }
        }
        None
    }

    /// Runs the next requests if they are a [`Streak`], and returns how many.
    #[inline]
    fn run_streak(&mut self, session: &mut Session, reply: &mut Reply, turn_end: usize) -> usize {
        let Requests { batch, input, first } = self.requests;
        let (plans, hashes, lookahead) = (self.plans, self.hashes, &mut self.lookahead);
        let [this @ Plan { command: Some(command), .. }, following, ..] = &plans[self.next..]
        else {
            return 0;
        };
        let is_short = first.is_none() && batch.consumed() <= STREAK_BYTES;
        if !(this.calls(command) && following.calls(command) && is_short) {
            return 0;
        }
        let (streak, first) = (Streak::of(command, session), self.next);
        streak.map_or(0, |streak| {
            streak.run(
                #[inline(always)]
                |session, n| {
                    let key = plans.get(first + n).filter(|plan| plan.calls(command))?.keys.start;
                    lookahead.reach(session.store(), hashes, key + 1);
                    let request = batch.get(first + n, input)?;
                    Some(Args { command, request, hashes: &hashes[key..=key] })
                },
                session,
                reply,
                turn_end,
            )
        })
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

/// Finds each request's command, hashes its keys, and starts loading their buckets.
#[inline(never)]
fn plan(
    requests: &Requests<'_>,
    plans: &mut Vec<Plan>,
    hashes: &mut Vec<KeyHash>,
    session: &Session,
) -> Lookahead {
    /// What one request with very many keys may leave allocated.
    const KEPT_HASHES: usize = 16 << 10;

    plans.clear();
    hashes.clear();
    hashes.shrink_to(KEPT_HASHES);
    let store = &**session.store();
    let mut lookahead = Lookahead::new(&session.rules.config.store, session.choices.db);
    for index in 0..requests.batch.len() {
        let request = requests.get(index);
        let (command, start) = (table::resolve(request), hashes.len());
        if let Some(command) = command.filter(|it| it.accepts(request.len())) {
            command.hash_keys(request, hashes);
        }
        plans.push(Plan { command, keys: start..hashes.len() });
        lookahead.hashed(store, hashes);
    }
    let renames = &session.server.rulebook.renames;
    if !renames.is_empty() {
        // Dispatch takes any request that has no command for one that may have been renamed.
        plans.iter_mut().for_each(|plan| _ = plan.command.take_if(|it| renames.hides(it.id)));
    }
    lookahead.seal(store, hashes);
    lookahead
}
