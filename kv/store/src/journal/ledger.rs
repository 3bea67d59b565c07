//! The journal's writes, on their way to the append-only file.
//!
//! This is a stream of its own. It has none of the messages that only replicas need, and its
//! *positions*, which count its bytes, only ever grow, whatever becomes of a replica's history.

use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, Thread};
use std::time::Instant;

use parking_lot::Mutex;
use rdma_kv_runtime::internal::Notify;

use super::backlog::{Backlog, Pieces};
use super::effects::Commands;
use crate::{DbIndex, brake};

/// The writes that the disk has yet to get. One thread, its *reader*, takes them.
#[derive(Default)]
pub struct Ledger {
    /// Changes only while the state is locked. It is set with every stripe locked.
    is_open: AtomicBool,
    state: OwnLine,
    /// Notified of each write that leaves more than [`Ledger::CAPACITY`] bytes in arrears.
    pub overflow: Notify,
}

/// Every write reads `is_open`.
#[derive(Default)]
#[repr(align(128))]
struct OwnLine(Mutex<State>);

struct State {
    /// What comes before `newest`.
    sealed: Vec<Posting>,
    newest: Backlog,
    selected: Option<DbIndex>,
    /// The position just after the last [`Posting::Gap`].
    gap: u64,
    /// How far the reader has got, and when it last moved.
    settled: (u64, Instant),
    /// The reader, while it has nothing to do.
    sleeper: Option<Thread>,
}

/// A part of the ledger. Each has the position just after it.
pub enum Posting {
    /// Whole commands and transactions.
    Writes(Pieces, u64),
    /// The instant of a snapshot.
    Cut(u64),
    /// The data has changed in ways that are not recorded. Only a cut can follow.
    Gap(u64),
}

/// Where a ledger has got to.
#[derive(Clone, Copy)]
pub struct Reach {
    /// The position after its last write.
    pub end: u64,
    /// A file that stops short of this position does not lead to the data.
    pub gap: u64,
}

impl Default for State {
    /// It starts after a gap, since no file has the data yet.
    fn default() -> Self {
        let mut newest = Backlog::default();
        newest.restart(1);
        let (sealed, settled) = (Vec::new(), (1, Instant::now()));
        Self { sealed, newest, selected: None, gap: 1, settled, sleeper: None }
    }
}

impl Ledger {
    /// The bytes in arrears beyond which writers should stop.
    pub const CAPACITY: usize = 128 << 20;

    /// Whether writes are being recorded.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    /// How far it reaches.
    pub fn reach(&self) -> Reach {
        let state = self.state.0.lock();
        Reach { end: state.newest.end(), gap: state.gap }
    }

    /// The bytes that the reader has yet to [settle](Self::settle).
    pub fn arrears(&self) -> usize {
        self.state.0.lock().arrears()
    }

    /// The same, unless the reader is stuck.
    pub(super) fn moving_arrears(&self) -> usize {
        let state = self.state.0.lock();
        if state.settled.1.elapsed() < brake::STUCK { state.arrears() } else { 0 }
    }

    pub(super) fn commit(&self, commands: &Commands) {
        let mut guard = self.state.0.lock();
        let state = &mut *guard;
        if !self.is_open() {
            return;
        }
        commands.append_to(&mut state.newest, &mut state.selected);
        let (sleeper, overflows) = (state.sleeper.take(), state.arrears() > Self::CAPACITY);
        drop(guard);
        sleeper.inspect(Thread::unpark);
        if overflows {
            self.overflow.notify();
        }
    }

    /// Marks the present instant, records all writes from it on, and returns its position. Nothing
    /// may change meanwhile.
    pub fn cut(&self) -> u64 {
        let state = &mut *self.state.0.lock();
        self.is_open.store(true, Relaxed);
        state.mark(Posting::Cut)
    }

    /// Stops recording, until the next cut.
    pub fn close(&self) {
        let state = &mut *self.state.0.lock();
        if self.is_open.swap(false, Relaxed) {
            state.gap = state.mark(Posting::Gap);
        }
    }

    /// Hands the reader all that it has not had yet.
    pub fn take(&self) -> Vec<Posting> {
        let state = &mut *self.state.0.lock();
        state.seal();
        mem::take(&mut state.sealed)
    }

    /// The same up to the last cut or gap, for a reader that cannot deal with more writes yet. Those
    /// take less memory here, where they share their buffers.
    pub fn take_marked(&self) -> Vec<Posting> {
        mem::take(&mut self.state.0.lock().sealed)
    }

    /// Says that the reader is done with all that comes before `position`.
    pub fn settle(&self, position: u64) {
        self.state.0.lock().settled = (position, Instant::now());
    }

    /// Has the next posting unpark this thread. Returns `false` instead if there already is one.
    pub fn wake_on_next(&self) -> bool {
        let state = &mut *self.state.0.lock();
        let is_empty = state.arrears() == 0;
        state.sleeper = is_empty.then(thread::current);
        is_empty
    }
}

impl State {
    fn arrears(&self) -> usize {
        (self.newest.end() - self.settled.0) as usize
    }

    fn seal(&mut self) {
        let end = self.newest.end();
        self.sealed.extend(self.newest.take().map(|pieces| Posting::Writes(pieces, end)));
    }

    /// A mark counts as a byte, so that a position is either before it or after.
    fn mark(&mut self, posting: fn(u64) -> Posting) -> u64 {
        self.seal();
        let position = self.newest.end() + 1;
        self.newest.restart(position);
        self.sealed.push(posting(position));
        self.selected = None;
        self.sleeper.take().inspect(Thread::unpark);
        position
    }
}
