//! A command's view of the store: one database, in the stripes that the command has locked.

mod collections;
mod effects;
mod fields;
mod keyspace;
mod slots;
mod streams;
mod strings;
mod tracking;
mod waiters;
mod write;

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::{fmt, mem};

pub use self::collections::Edit;
use self::write::{Cause, Change};
use super::journal::Effects;
use super::stripe::Guards;
use super::table::Position;
use super::tracking::{Author, Broadcast};
use super::{
    Blob, Closed, DATABASES, Debts, Entry, Events, Exclusive, Key, KeyHash, Libraries, Rare,
    Recipients, Shard, Store, StripeSet, Timestamp, Tuning,
};

/// The number of a database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(u8);

impl DbIndex {
    /// `None` if there is no such database.
    pub fn new(index: usize) -> Option<Self> {
        (index < DATABASES).then_some(Self(index as u8))
    }

    /// Every database, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..DATABASES as u8).map(Self)
    }

    /// The number.
    pub fn get(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for DbIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a write does to its key's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// It stays as it is.
    Keep,
    /// The key no longer has one.
    Never,
    /// A time that is not in the future removes the key.
    At(Timestamp),
}

/// One database, in locked stripes. Keys that have expired are never seen through it.
pub struct Db<'a> {
    pub(super) store: &'a Store,
    /// The settings that the command works by.
    pub tuning: &'a Tuning,
    guards: Guards<'a>,
    /// The database that keys are looked up in.
    pub index: DbIndex,
    /// Whether a lookup counts as a use of the key, for eviction.
    pub touches: bool,
    /// Whether it works for the one who has closed the gate.
    exclusive: bool,
    /// Whether it runs a primary's commands, for which no key has expired until it says so.
    pub replays: bool,
    /// Whether it runs a script's commands.
    pub is_scripted: bool,
    /// Who gets its writes, which a script may choose.
    pub recipients: Recipients,
    /// Whether it runs the commands of a tool that copies data in, during an import.
    pub is_importer: bool,
    /// Whose changes it makes, for caches that ignore their own.
    pub author: Author,
    /// Who holds the leases that it takes, or 0 for nobody in particular.
    pub lessee: u64,
    /// The libraries that the command brings, which were compiled before anything was locked.
    pub compiled: Rare<Libraries>,
    /// Values that have been received into memory that the store can take over.
    pub incoming: &'a [Blob],
    effects: Rare<Effects>,
    has_recorded: bool,
    now: OnceCell<Timestamp>,
    changes: u64,
    /// By how many bytes it has made the data grow.
    pub(super) growth: isize,
    /// The bytes of old values that it has had to keep for a snapshot.
    preserved: usize,
    news: Rare<News<'a>>,
}

/// What other clients have yet to learn of a command's writes.
struct News<'a> {
    /// Keys that have been written while clients are blocked on them.
    ready: VecDeque<(DbIndex, Box<[u8]>)>,
    broadcast: Broadcast<'a>,
}

impl Store {
    /// Opens a database, with nothing locked yet.
    #[inline]
    pub fn open<'a>(&'a self, tuning: &'a Tuning, index: DbIndex) -> Db<'a> {
        Db {
            store: self,
            tuning,
            guards: Guards::None,
            index,
            touches: true,
            exclusive: false,
            replays: false,
            is_scripted: false,
            recipients: Recipients::ALL,
            is_importer: false,
            lessee: 0,
            author: 0,
            compiled: Rare::default(),
            incoming: &[],
            effects: Rare::default(),
            has_recorded: false,
            now: OnceCell::new(),
            changes: 0,
            growth: 0,
            preserved: 0,
            news: Rare::default(),
        }
    }

    /// Likewise, but locking never fails.
    pub fn open_exclusive<'a>(
        &'a self,
        tuning: &'a Tuning,
        index: DbIndex,
        _: &'a Exclusive<'_>,
    ) -> Db<'a> {
        let mut db = self.open(tuning, index);
        db.exclusive = true;
        db
    }
}

impl<'a> Db<'a> {
    /// Locks `stripes`, in place of those that were locked. If that succeeds, the tuning stays in
    /// force until they are unlocked.
    pub fn lock(&mut self, stripes: &StripeSet) -> Result<(), Closed> {
        self.unlock();
        self.guards = Guards::lock(&self.store.stripes, stripes);
        self.check_gate()
    }

    /// [`Db::lock`] for the common case.
    #[inline]
    pub fn lock_one(&mut self, hash: KeyHash) -> Result<(), Closed> {
        self.lock_stripe(hash.stripe())
    }

    #[inline(always)]
    pub(super) fn lock_stripe(&mut self, number: usize) -> Result<(), Closed> {
        self.unlock();
        self.guards = Guards::lock_one(&self.store.stripes, number);
        self.check_gate()
    }

    /// Unlocks whatever is locked. Dropping it does so too.
    #[inline]
    pub fn unlock(&mut self) {
        self.guards = Guards::None;
    }

    #[inline]
    fn check_gate(&mut self) -> Result<(), Closed> {
        if self.store.gate.admits(self.tuning.edition) || self.exclusive {
            return Ok(());
        }
        self.unlock();
        Err(Closed)
    }

    /// The time, which stands still during a command. Most commands never have to read the clock.
    pub fn now(&self) -> Timestamp {
        *self.now.get_or_init(Timestamp::now)
    }

    /// The longest that a string may become. A primary has applied its own limit.
    pub fn max_string(&self) -> usize {
        if self.replays { isize::MAX as usize } else { self.tuning.max_string }
    }

    /// What its writes have left for the background to do.
    #[inline]
    pub fn debts(&self) -> Debts {
        Debts {
            grown: self.growth.max(0).cast_unsigned(),
            journaled: self.effects.as_ref().map_or(0, |effects| effects.weight()),
            preserved: self.preserved,
        }
    }

    /// Does `work` in another database.
    pub fn within<R>(&mut self, index: DbIndex, work: impl FnOnce(&mut Self) -> R) -> R {
        let own = mem::replace(&mut self.index, index);
        let outcome = work(self);
        self.index = own;
        outcome
    }

    /// Looks a key up for a client to read, counting a hit or a miss.
    #[inline(always)]
    pub fn read(&mut self, key: Key<'_>) -> Option<&Entry> {
        self.look_up(key, self.touches)
    }

    /// As [`Db::read`], but it is no use of the key.
    pub fn peek(&mut self, key: Key<'_>) -> Option<&Entry> {
        self.look_up(key, false)
    }

    /// Looks a key up on the way to changing it.
    pub fn get(&mut self, key: Key<'_>) -> Option<&Entry> {
        let at = self.find(key)?;
        Some(self.entry_at(key, at, self.touches))
    }

    /// [Reads](Db::read) several keys, so that their values can be held side by side.
    pub fn read_all<'k>(
        &mut self,
        keys: impl Iterator<Item = Key<'k>> + Clone,
    ) -> Vec<Option<&Entry>> {
        keys.clone().for_each(|key| _ = self.read(key));
        keys.map(|key| self.view(key)).collect()
    }

    /// Looks a key up without a trace, and so without removing it if it has expired.
    pub fn view(&self, key: Key<'_>) -> Option<&Entry> {
        let (_, entry) = self.view_shard(key).find(key)?;
        Some(entry).filter(|entry| !self.has_expired(entry))
    }

    /// The seconds since a key was used, unless the policy counts uses instead.
    pub fn idle_time(&self, entry: &Entry) -> Option<u32> {
        (!self.tuning.policy.counts_uses())
            .then(|| self.store.clock(self.tuning).idle(entry.stamp()))
    }

    /// A key's logarithmic count of uses, if the policy keeps one.
    pub fn frequency(&self, entry: &Entry) -> Option<u8> {
        self.tuning.policy.counts_uses().then(|| self.store.clock(self.tuning).count(entry.stamp()))
    }

    /// Publishes a keyspace notification, if those of its kind are on.
    #[inline]
    pub fn notify(&self, kind: Events, event: &str, key: &[u8]) {
        if self.tuning.events.contains(kind) {
            self.tuning.events.announce(&*self.store.audience, self.index, event, key);
        }
    }

    #[inline(always)]
    fn look_up(&mut self, key: Key<'_>, touches: bool) -> Option<&Entry> {
        let Some(at) = (if self.hides(key) { None } else { self.find(key) }) else {
            self.notify(Events::MISS, "keymiss", key.bytes);
            self.guards.get(key.hash.stripe()).counters.misses += 1;
            return None;
        };
        self.guards.get(key.hash.stripe()).counters.hits += 1;
        Some(self.entry_at(key, at, touches))
    }

    /// The entry that a search for `key` has found. With `touches`, that counts as a use of the key.
    #[inline(always)]
    fn entry_at(&mut self, key: Key<'_>, at: Position, touches: bool) -> &Entry {
        let (clock, shard) = (self.store.clock(self.tuning), self.shard(key.hash.stripe()));
        if touches { shard.restamp(at, |stamp| clock.used(stamp)) } else { shard.get(at) }
    }

    #[cold]
    fn news(&mut self) -> &mut News<'a> {
        let tracking = &self.store.tracking;
        let empty = || News { ready: VecDeque::new(), broadcast: Broadcast::new(tracking) };
        self.news.get_or_insert_with(|| Box::new(empty()))
    }

    #[inline]
    fn shard(&mut self, stripe: usize) -> &mut Shard {
        &mut self.guards.get(stripe).shards[self.index.get()]
    }

    #[inline(always)]
    pub(super) fn view_shard(&self, key: Key<'_>) -> &Shard {
        &self.guards.view(key.hash.stripe()).shards[self.index.get()]
    }

    #[inline]
    fn has_expired(&self, entry: &Entry) -> bool {
        entry.deadline().is_some_and(|deadline| deadline < self.now() && !self.ignores_deadlines())
    }

    /// Whether its commands come from another server, which alone says when something has expired.
    #[inline]
    fn ignores_deadlines(&self) -> bool {
        self.replays || (self.is_importer && self.tuning.imports)
    }

    /// Whether a key that is given this deadline goes at once.
    pub fn is_past(&self, deadline: Timestamp) -> bool {
        deadline <= self.now() && !self.replays && !self.tuning.imports
    }

    #[inline]
    fn hides(&self, key: Key<'_>) -> bool {
        self.tuning.frozen && self.view(key).is_none()
    }

    /// Finds a live key, and removes an expired one.
    #[inline(always)]
    fn find(&mut self, key: Key<'_>) -> Option<Position> {
        let (at, entry) = self.view_shard(key).find(key)?;
        if self.has_expired(entry) {
            self.expire(key, at);
            return None;
        }
        Some(at)
    }

    #[cold]
    fn expire(&mut self, key: Key<'_>, at: Position) {
        self.apply(key, <Change>::Remove(at, Cause::Expiry));
    }

    #[inline(always)]
    fn find_and_touch(&mut self, key: Key<'_>) -> Option<Position> {
        let at = self.find(key)?;
        self.entry_at(key, at, self.touches);
        Some(at)
    }
}
