//! The keyspace, which all cores share.
//!
//! A key's hash picks one of many independently locked stripes. A stripe holds its share of each
//! database in a `Shard`. A command locks the stripes of its keys, and sees them as a [`Db`].
//!
//! Stripes are only ever locked in ascending order, and never across an await.
//!
//! The store knows nothing of clients, commands or the configuration file. Its settings come in a
//! [`Tuning`], and it reaches the outside only through an [`Audience`] and its [`Waiter`]s.
//!
//! This crate is internal to `rdma-kv`. Its API may change in any release.

#![allow(missing_debug_implementations, reason = "most of these types hold users' data, or locks")]
#![allow(
    clippy::len_without_is_empty,
    reason = "no caller needs it, and stored collections never are"
)]

mod blob;
mod brake;
pub mod collections;
mod dataset;
mod db;
mod deadlines;
mod entry;
mod events;
mod eviction;
mod expiry;
mod footprint;
mod gate;
mod interest;
mod journal;
mod key;
mod leases;
mod libraries;
mod memory;
mod name;
mod prefetch;
mod rare;
mod recency;
mod reclaim;
mod shard;
mod slots;
mod snapshot;
mod stripe;
mod table;
#[cfg(test)]
mod tests;
pub mod tracking;
mod tuning;
mod unshare;
mod value;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::{Mutex, RwLock};
use rdma_kv_runtime::internal::Notify;

pub use self::blob::{Blob, MIN_REGISTERED};
use self::brake::Brake;
pub use self::brake::Debts;
pub use self::dataset::{Dataset, Loader};
pub use self::db::{Db, DbIndex, Edit, Expiry};
pub use self::deadlines::Timestamp;
pub use self::entry::{Entry, MAX_PACKED_VALUE, Text};
pub use self::events::{Audience, Events};
pub use self::eviction::{Policy, Room};
use self::expiry::Alarms;
pub use self::footprint::footprint;
pub use self::gate::{Closed, Exclusive, Gate, Pass};
pub use self::interest::{Ticket, Waiter};
pub use self::journal::{
    Extent, Journal, Ledger, Passage, Pieces, Position, Posting, Reach, Reading, Recipients, Tail,
    random_id,
};
pub use self::key::{Key, KeyHash};
use self::leases::Leases;
pub use self::leases::{LONGEST_LEASE, LeaseCount};
pub use self::libraries::{Clash, Libraries, Library};
pub use self::memory::Meter;
pub use self::prefetch::Lookahead;
pub use self::rare::Rare;
pub use self::recency::History;
use self::recency::{AGEING_PERIOD, Clock};
pub use self::reclaim::pending_frees;
use self::shard::Shard;
pub use self::shard::Usage;
use self::snapshot::Arrears;
pub use self::snapshot::Snapshot;
pub use self::stripe::{Counters, StripeSet};
use self::stripe::{STRIPES, StripeLock};
use self::tracking::Tracking;
pub use self::tuning::Tuning;
pub use self::value::{Collection, Kind, WrongType};

/// The number of databases, as in a stock Valkey.
pub const DATABASES: usize = 16;

/// Every key of every database.
pub struct Store {
    stripes: Box<[StripeLock]>,
    alarms: Alarms,
    /// Whether keys are indexed by their slots in a cluster.
    indexes_slots: bool,
    audience: Arc<dyn Audience>,
    /// The number of calls of [`Store::tick`].
    seconds: AtomicU32,
    tickets: AtomicU64,
    /// Held by the one snapshot.
    snapshotting: Mutex<()>,
    arrears: Arrears,
    brake: Brake,
    leases: Leases,
    /// Locked after any stripes.
    libraries: RwLock<Libraries>,
    /// Held while a shared string is copied, so that its writers make one copy between them.
    unsharing: Mutex<()>,
    /// Has [`Store::evict`] look at the memory in use.
    pub overfull: Notify,
    /// The stream of writes, for replicas and the append-only file.
    pub journal: Arc<Journal>,
    /// By which one client has the store to itself.
    pub gate: Arc<Gate>,
    /// The clients that cache keys.
    pub tracking: Tracking,
    /// The memory in use.
    pub memory: Meter,
}

/// What the store holds and has done.
#[derive(Default)]
pub struct Census {
    /// By their numbers.
    pub databases: [Usage; DATABASES],
    /// The totals of all stripes.
    pub counters: Counters,
}

impl Store {
    /// An empty store, whose active expiry is shared among `sweepers` calls of [`Store::sweep`].
    /// Unless it `indexes_slots`, every slot of a cluster seems to have no keys.
    pub fn new(sweepers: usize, indexes_slots: bool, audience: Arc<dyn Audience>) -> Self {
        Self {
            stripes: (0..STRIPES).map(|_| StripeLock::default()).collect(),
            alarms: Alarms::new(sweepers),
            indexes_slots,
            audience,
            seconds: AtomicU32::new(0),
            tickets: AtomicU64::new(0),
            snapshotting: Mutex::new(()),
            arrears: Arrears::new(),
            brake: Brake::new(),
            leases: Leases::default(),
            libraries: RwLock::default(),
            unsharing: Mutex::new(()),
            overfull: Notify::default(),
            journal: Arc::new(Journal::new()),
            gate: Arc::default(),
            tracking: Tracking::default(),
            memory: Meter::new(),
        }
    }

    /// Moves on, by one second, the clock by which the use of keys is timed.
    pub fn tick(&self, tuning: &Tuning) {
        const SECONDS_PER_STRIPE: u32 = AGEING_PERIOD / STRIPES as u32;
        self.leases.prune();
        let seconds = self.seconds.fetch_add(1, Relaxed);
        if seconds.is_multiple_of(SECONDS_PER_STRIPE) {
            let mut stripe = self.stripes[(seconds / SECONDS_PER_STRIPE) as usize % STRIPES].lock();
            let clock = self.clock(tuning);
            stripe.shards.iter_mut().for_each(|shard| shard.restamp_all(|stamp| clock.aged(stamp)));
        }
    }

    #[inline]
    fn clock<'a>(&self, tuning: &'a Tuning) -> Clock<'a> {
        Clock { seconds: self.seconds.load(Relaxed), tuning }
    }

    /// Ends the leases of these [lessees](Db::lessee), but for those that another has taken too.
    pub fn end_leases(&self, lessees: &HashSet<u64>) {
        self.leases.end(lessees);
    }

    /// What leases hold.
    pub fn leases(&self) -> LeaseCount {
        self.leases.count()
    }

    /// Zeroes the counters, except that of changes.
    pub fn reset_counters(&self) {
        self.leases.reset_count();
        for stripe in &self.stripes {
            let counters = &mut stripe.lock().counters;
            *counters = Counters { changes: counters.changes, ..Counters::default() };
        }
    }

    /// Adds up the stripes one at a time, so the totals may straddle a concurrent write.
    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for stripe in &self.stripes {
            let stripe = stripe.lock();
            census.counters += stripe.counters;
            for (total, shard) in census.databases.iter_mut().zip(&stripe.shards) {
                *total += shard.usage();
            }
        }
        census
    }
}
