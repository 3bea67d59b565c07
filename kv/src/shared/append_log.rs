//! The append-only file, as commands and connections see it: how far it has got, and waiting for it.
//!
//! The code calls it the *log*, and the thread that writes it the *scribe*. Positions are those of
//! the store's [`Ledger`](rdma_kv_store::Ledger).

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rdma_kv_runtime::internal::Notify;
use rdma_kv_store::{Reach, Store};
use slab::Slab;

pub(crate) struct AppendLog {
    store: Arc<Store>,
    state: Mutex<State>,
    pub(crate) record: Mutex<LogRecord>,
    /// Notified when there may be work and no scribe.
    pub(crate) wants_scribe: Notify,
}

/// How safe a write is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Safety {
    /// The kernel has it, so it outlives the process.
    Written,
    /// The disk has it, so it outlives the machine's power.
    Synced,
}

/// The error for writes while the log cannot take them.
pub(crate) type LogFailure = &'static str;

#[derive(Default)]
struct State {
    /// By [`Safety`]: up to where a restart would find the writes.
    safe: [u64; 2],
    failure: Option<LogFailure>,
    demands: Demands,
    waiters: Slab<(Safety, u64, Option<Waker>)>,
    scribe: Option<Thread>,
    /// While the scribe [gathers](AppendLog::gather) writes, how many waiters it takes to wake it.
    quorum: usize,
}

impl State {
    fn waiting(&self) -> usize {
        self.waiters.iter().filter(|(_, it)| self.safe[it.0 as usize] < it.1).count()
    }

    fn has_quorum(&self) -> bool {
        self.quorum == 0 || (self.waiters.len() >= self.quorum && self.waiting() >= self.quorum)
    }
}

/// What has been asked of the scribe.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demands {
    /// By [`Safety`]: the position that somebody waits for.
    pub(crate) safe: [u64; 2],
    pub(crate) stop: bool,
}

/// For `INFO`, and to keep rewrites one at a time.
#[derive(Clone, Default)]
pub(crate) struct LogRecord {
    /// The bytes in all of its files, now and after the last rewrite.
    pub(crate) size: u64,
    pub(crate) base_size: u64,
    /// The bytes that the present rewrite has written.
    pub(crate) rewritten: u64,
    pub(crate) is_rewrite_wanted: bool,
    pub(crate) rewriting_since: Option<Instant>,
    pub(crate) last_rewrite: Option<Duration>,
    pub(crate) rewrites: u64,
    /// How many rewrites in a row have failed.
    pub(crate) failed_rewrites: u32,
    pub(crate) is_syncing: bool,
    pub(crate) syncs: u64,
}

/// A wait for a position to become safe.
pub(crate) struct LogWaiter(Arc<AppendLog>, usize);

impl AppendLog {
    pub(super) fn new(store: Arc<Store>) -> Self {
        let (state, record, wants_scribe) = Default::default();
        Self { store, state, record, wants_scribe }
    }

    pub(crate) fn reach(&self) -> Reach {
        self.store.journal.ledger.reach()
    }

    /// Whether its files lead to the data. From when it is switched on, or the data is replaced,
    /// until a rewrite has ended, they do not.
    pub(crate) fn is_whole(&self) -> bool {
        self.has(Safety::Synced, self.reach().gap)
    }

    /// Whether the scribe is at work, and so may have the folder open.
    pub(crate) fn is_attended(&self) -> bool {
        self.state.lock().scribe.is_some()
    }

    pub(crate) fn has(&self, safety: Safety, position: u64) -> bool {
        self.state.lock().safe[safety as usize] >= position
    }

    /// It only waits. To have the scribe act now, [`hurry`](Self::hurry) it.
    pub(crate) fn wait_for(self: &Arc<Self>, safety: Safety, position: u64) -> LogWaiter {
        LogWaiter(self.clone(), self.state.lock().waiters.insert((safety, position, None)))
    }

    /// Has the scribe make all writes so far this safe, and not after its next nap.
    pub(crate) fn hurry(&self, safety: Safety) {
        let end = self.reach().end;
        let mut state = self.state.lock();
        let demanded = &mut state.demands.safe[safety as usize];
        let is_news = *demanded < end;
        *demanded = end.max(*demanded);
        if (is_news || state.quorum > 0) && state.has_quorum() {
            state.quorum = 0;
            let scribe = state.scribe.clone();
            drop(state);
            scribe.inspect(Thread::unpark);
        }
    }

    /// Asks for a rewrite, and returns `false` if there is one already.
    pub(crate) fn rewrite(&self) -> bool {
        let mut record = self.record.lock();
        if record.is_rewrite_wanted || record.rewriting_since.is_some() {
            return false;
        }
        record.is_rewrite_wanted = true;
        drop(record);
        self.summon();
        true
    }

    /// Has the scribe put away what it has, and end for good.
    pub(crate) fn stop(&self) {
        let mut state = self.state.lock();
        state.demands.stop = true;
        wake(state, |_, _| true);
        self.summon();
    }

    /// Has the scribe look at the settings and at what is asked of it.
    pub(crate) fn summon(&self) {
        self.state.lock().scribe.as_ref().inspect(|scribe| scribe.unpark());
        self.wants_scribe.notify();
    }
}

/// The scribe's side.
impl AppendLog {
    /// Says that this thread is the scribe, or no longer is.
    pub(crate) fn attend(&self, is_there: bool) {
        self.state.lock().scribe = is_there.then(thread::current);
    }

    pub(crate) fn demands(&self) -> Demands {
        self.state.lock().demands
    }

    /// How many wait for a position that is not safe yet.
    pub(crate) fn waiting(&self) -> usize {
        self.state.lock().waiting()
    }

    /// Blocks until `quorum` wait, but for no longer than `patience`.
    pub(crate) fn gather(&self, quorum: usize, patience: Duration) {
        let (deadline, mut state) = (Instant::now() + patience, self.state.lock());
        state.quorum = quorum;
        while !state.has_quorum()
            && let Some(left) = deadline.checked_duration_since(Instant::now())
        {
            MutexGuard::unlocked(&mut state, || thread::park_timeout(left));
        }
        state.quorum = 0;
        // Whatever else has woken it meanwhile has yet to be seen to.
        thread::current().unpark();
    }

    /// Says that all up to `position` is this safe.
    pub(crate) fn advance(&self, safety: Safety, position: u64) {
        let mut state = self.state.lock();
        for safe in &mut state.safe[..=safety as usize] {
            *safe = position.max(*safe);
        }
        let safe = state.safe;
        wake(state, |safety, position| safe[safety as usize] >= position);
    }

    /// Has every waiter look again, after a gap or a change of the `failure`.
    pub(crate) fn report(&self, failure: Option<LogFailure>) {
        let mut state = self.state.lock();
        state.failure = failure;
        wake(state, |_, _| true);
    }
}

fn wake(mut state: MutexGuard<'_, State>, is_due: impl Fn(Safety, u64) -> bool) {
    let due = state.waiters.iter_mut().filter(|(_, it)| is_due(it.0, it.1));
    let wakers = Vec::from_iter(due.filter_map(|(_, it)| it.2.take()));
    // The first thing that each does is to take the lock.
    drop(state);
    wakers.into_iter().for_each(Waker::wake);
}

impl LogWaiter {
    /// Ready once the position is safe, or while the log is failing. A gap wakes `cx` too.
    pub(crate) fn poll(&self, cx: &Context<'_>) -> Poll<Result<(), LogFailure>> {
        let state = &mut *self.0.state.lock();
        let (safety, position, waker) = &mut state.waiters[self.1];
        if state.safe[*safety as usize] >= *position {
            return Poll::Ready(Ok(()));
        }
        waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        state.failure.map_or(Poll::Pending, |failure| Poll::Ready(Err(failure)))
    }
}

impl Drop for LogWaiter {
    fn drop(&mut self) {
        self.0.state.lock().waiters.remove(self.1);
    }
}
