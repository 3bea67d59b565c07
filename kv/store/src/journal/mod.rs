//! The stream of writes that replicas follow, the backlog of it that is kept, and the [`Ledger`] of
//! the same writes for the disk.
//!
//! A command adds its effects before it unlocks its stripes. So of two commands that share a key,
//! the stream has first the one that ran first, and replaying it gives the same state.

mod backlog;
mod effects;
mod ledger;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};
use std::time::Instant;

use parking_lot::Mutex;
use rdma_kv_protocol::resp::encode_command;
use slab::Slab;

use self::backlog::Backlog;
pub use self::backlog::{Passage, Pieces, Reading};
use self::effects::Commands;
pub(crate) use self::effects::Effects;
pub use self::effects::Recipients;
pub use self::ledger::{Ledger, Posting, Reach};
use super::{DbIndex, brake};

/// The stream of writes that replicas follow, with as much of its past as is kept.
pub struct Journal {
    /// Off until there is a replica. It is turned on with every stripe locked.
    is_on: AtomicBool,
    log: Mutex<Log>,
    /// The same writes, for the append-only file.
    pub ledger: Ledger,
}

/// A place in a history of writes.
#[derive(Clone, Debug)]
pub struct Position {
    /// The history's id, which Valkey calls the replication id.
    pub history: String,
    /// The number of bytes of the stream up to here.
    pub offset: u64,
    /// The database that the stream has selected there.
    pub selected: Option<DbIndex>,
}

struct Log {
    end: Position,
    /// The history that this one branched from, and where.
    parent: Option<Position>,
    /// Whether the stream is a copy of a primary's.
    is_copy: bool,
    /// Whether announcements are left out.
    is_hushed: bool,
    kept: Backlog,
    /// How much is kept besides what a tail has yet to read.
    backlog: usize,
    tails: Slab<Reader>,
}

struct Reader {
    offset: u64,
    waker: Option<Waker>,
    /// `None` while its replica is still getting a snapshot.
    read_at: Option<Instant>,
}

/// For `INFO`.
pub struct Extent {
    /// Where the stream has got to.
    pub end: Position,
    /// The history that this one branched from, and where.
    pub parent: Option<Position>,
    /// The offset of the oldest byte that is kept.
    pub start: u64,
}

/// A reader of the stream, for which it is kept.
pub struct Tail(Arc<Journal>, usize);

/// Forty random hexadecimal digits.
pub fn random_id() -> String {
    let random = RandomState::new();
    (0..5).map(|n| format!("{:08x}", random.hash_one(n) as u32)).collect()
}

impl Journal {
    pub(super) fn new() -> Self {
        let end = Position { history: random_id(), offset: 0, selected: None };
        let log = Log {
            end,
            parent: None,
            is_copy: false,
            is_hushed: false,
            kept: Backlog::default(),
            backlog: 0,
            tails: Slab::new(),
        };
        Self { is_on: AtomicBool::new(false), log: Mutex::new(log), ledger: Ledger::default() }
    }

    /// Whether writes are being recorded for replicas.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// The number of bytes in the stream so far.
    pub fn offset(&self) -> u64 {
        self.log.lock().end.offset
    }

    /// How far the stream reaches, both ways.
    pub fn extent(&self) -> Extent {
        let log = self.log.lock();
        Extent { end: log.end.clone(), parent: log.parent.clone(), start: log.kept.start() }
    }

    /// That of the disk or the replica which is furthest behind, of those that are still moving.
    pub(super) fn longest_lag(&self) -> usize {
        let log = self.log.lock();
        let is_moving = |it: &&Reader| it.read_at.is_some_and(|at| at.elapsed() < brake::STUCK);
        let oldest = log.tails.iter().map(|(_, tail)| tail).filter(is_moving).map(|it| it.offset);
        let lag = oldest.min().map_or(0, |offset| log.end.offset.saturating_sub(offset) as usize);
        lag.max(self.ledger.moving_arrears())
    }

    /// Sets how many bytes are kept for replicas that come back.
    pub fn set_backlog(&self, bytes: usize) {
        let log = &mut *self.log.lock();
        log.backlog = bytes;
        log.trim();
    }

    pub(super) fn commit(&self, effects: &Effects) {
        if self.ledger.is_open() && !effects.for_ledger().is_empty() {
            self.ledger.commit(effects.for_ledger());
        }
        if self.is_on() && !effects.replicated.is_empty() {
            self.replicate(&effects.replicated);
        }
    }

    fn replicate(&self, commands: &Commands) {
        let log = &mut *self.log.lock();
        if log.is_copy {
            // A write has slipped past the change of role, so our data is no longer the primary's.
            return log.end.history = random_id();
        }
        commands.append_to(&mut log.kept, &mut log.end.selected);
        log.publish();
    }

    /// Adds a command that touches no data, if this is a primary with replicas.
    pub fn announce(&self, words: &[&[u8]]) {
        if self.is_on()
            && let log = &mut *self.log.lock()
            && !(log.is_copy || log.is_hushed)
        {
            let mut command = Vec::new();
            encode_command(&mut command, words);
            log.kept.extend(&command);
            log.publish();
        }
    }

    /// Leaves [announcements](Self::announce) out, so that the offset stands still while no key is written.
    pub fn hush(&self, is_hushed: bool) {
        self.log.lock().is_hushed = is_hushed;
    }

    /// Adds the primary's own bytes, after which it has `selected`. Their stripes are still locked.
    pub fn forward(&self, passage: &Passage, selected: DbIndex) {
        let log = &mut *self.log.lock();
        log.kept.append(passage);
        log.publish();
        log.end.selected = Some(selected);
    }

    /// Starts a tail at the end, for a replica that gets a snapshot. Every stripe is locked.
    pub fn begin(self: &Arc<Self>) -> (Tail, Position) {
        let log = &mut *self.log.lock();
        self.is_on.store(true, Relaxed);
        if !log.is_copy {
            log.end.selected = None;
        }
        (self.tail(log, log.end.offset), log.end.clone())
    }

    /// Starts a tail for a replica that has `history` up to `offset`, if all the rest is still here.
    /// It also gives the name that the history has now.
    pub fn resume(self: &Arc<Self>, history: &[u8], offset: u64) -> Option<(Tail, String)> {
        let log = &mut *self.log.lock();
        let leads_here = |it: &Position| {
            it.history.as_bytes() == history && (log.kept.start()..=it.offset).contains(&offset)
        };
        let is_possible = self.is_on() && [&log.end].into_iter().chain(&log.parent).any(leads_here);
        is_possible.then(|| (self.tail(log, offset), log.end.history.clone()))
    }

    fn tail(self: &Arc<Self>, log: &mut Log, offset: u64) -> Tail {
        Tail(self.clone(), log.tails.insert(Reader { offset, waker: None, read_at: None }))
    }

    /// From now on the stream is a primary's.
    pub fn follow(&self) {
        self.log.lock().is_copy = true;
    }

    /// Goes on under another name: the primary's, or with `None` as a primary.
    pub fn branch(&self, history: Option<&str>) {
        let log = &mut *self.log.lock();
        log.parent = Some(log.end.clone());
        log.is_copy = history.is_some();
        log.end.history = history.map_or_else(random_id, Into::into);
        log.end.selected.take_if(|_| history.is_none());
    }

    /// Our data is no longer what the history says, so nobody may resume it.
    pub fn disown(&self) {
        let log = &mut *self.log.lock();
        (log.end.history, log.parent) = (random_id(), None);
    }

    /// Forgets all that came before a primary's snapshot. Every stripe is locked.
    pub fn restart(&self, at: Position) {
        let log = &mut *self.log.lock();
        self.is_on.store(true, Relaxed);
        log.tails.iter_mut().for_each(|(_, tail)| tail.offset = Tail::LOST);
        log.kept.restart(at.offset);
        (log.parent, log.end) = (None, at);
    }

    /// Turns a primary's journal off, unless it has a tail.
    pub fn stop(&self) {
        let log = &mut *self.log.lock();
        if log.tails.is_empty() && !log.is_copy && self.is_on.swap(false, Relaxed) {
            log.kept.restart(log.end.offset);
            (log.parent, log.end.history) = (None, random_id());
        }
    }
}

impl Log {
    /// Tells the tails of what has been added.
    fn publish(&mut self) {
        self.end.offset = self.kept.end();
        self.tails.iter_mut().filter_map(|(_, tail)| tail.waker.take()).for_each(Waker::wake);
        self.trim();
    }

    fn trim(&mut self) {
        let tails = self.tails.iter().map(|(_, tail)| tail.offset);
        self.kept.trim(tails.fold(self.end.offset.saturating_sub(self.backlog as u64), u64::min));
    }
}

impl Tail {
    /// The offset of a tail whose history is no more.
    const LOST: u64 = u64::MAX;

    /// The bytes that it has yet to read, or `None` if it never can. More of them wake `cx`.
    pub fn lag(&self, cx: &Context<'_>) -> Option<usize> {
        let log = &mut *self.0.log.lock();
        let Reader { offset, waker, .. } = &mut log.tails[self.1];
        waker.get_or_insert_with(|| cx.waker().clone());
        log.end.offset.checked_sub(*offset).map(|lag| lag as usize)
    }

    /// Hands `take` what comes next, if anything does: one value and 64 KiB at most.
    pub fn read(&self, take: impl FnOnce(Reading<'_>)) {
        let log = &mut *self.0.log.lock();
        let reader = &mut log.tails[self.1];
        if let Some(reading) = log.kept.read(reader.offset) {
            reader.offset += reading.len() as u64;
            reader.read_at = Some(Instant::now());
            take(reading);
            log.trim();
        }
    }
}

impl Drop for Tail {
    fn drop(&mut self) {
        let log = &mut *self.0.log.lock();
        log.tails.remove(self.1);
        log.trim();
    }
}
