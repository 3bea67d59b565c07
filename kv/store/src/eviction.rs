//! Removing keys when memory is over `maxmemory`.
//!
//! Before a write, its client evicts as much as its own last write added. Any more than that is left
//! to a task in the background, so that one client's huge value holds up no other.

use std::cell::Cell;
use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

use rdma_kv_runtime::internal::Pace;

use super::recency::Clock;
use super::stripe::STRIPES;
use super::{Closed, DbIndex, Entry, Exclusive, Key, Store, Tuning};

/// How long to evict for before the core's other clients have a turn.
const SLICE: Duration = Duration::from_micros(500);

/// A write evicts this many keys before it leaves any to the background. That nearly always is
/// enough, so memory seldom stays over the limit.
const LEAST_KEYS: usize = 16;

/// Keys compared for each of `maxmemory-samples`. Valkey remembers good candidates from one eviction
/// to the next; we look at more instead, which is cheap since their stamps lie side by side.
const KEYS_PER_SAMPLE: usize = 4;

/// After passing over this many keys that have a lease, any key that has none will do.
const LEASED_KEYS: usize = 256;

/// A value of `maxmemory-policy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    name: &'static str,
    /// Whether it spares keys that have no deadline.
    volatile: bool,
    first: Option<Order>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Order {
    LongestIdle,
    LeastUsed,
    SoonestDue,
    Any,
}

impl Policy {
    pub(super) const NO_EVICTION: Self = Self { name: "noeviction", volatile: false, first: None };

    const ALL: [Self; 8] = [
        Self { name: "volatile-lru", volatile: true, first: Some(Order::LongestIdle) },
        Self { name: "volatile-lfu", volatile: true, first: Some(Order::LeastUsed) },
        Self { name: "volatile-random", volatile: true, first: Some(Order::Any) },
        Self { name: "volatile-ttl", volatile: true, first: Some(Order::SoonestDue) },
        Self { name: "allkeys-lru", volatile: false, first: Some(Order::LongestIdle) },
        Self { name: "allkeys-lfu", volatile: false, first: Some(Order::LeastUsed) },
        Self { name: "allkeys-random", volatile: false, first: Some(Order::Any) },
        Self::NO_EVICTION,
    ];

    #[inline]
    pub(crate) fn counts_uses(&self) -> bool {
        self.first == Some(Order::LeastUsed)
    }
}

impl Order {
    /// The highest goes first.
    fn rank(self, entry: &Entry, clock: Clock<'_>) -> i64 {
        match self {
            Self::LongestIdle => clock.idle(entry.stamp()).into(),
            Self::LeastUsed => -i64::from(clock.count(entry.stamp())),
            Self::SoonestDue => entry.deadline().map_or(i64::MIN, |deadline| -deadline.0),
            Self::Any => fastrand::i64(..),
        }
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL.into_iter().find(|it| it.name.eq_ignore_ascii_case(text)).ok_or_else(|| {
            format!(
                "argument(s) must be one of the following: {}",
                Self::ALL.map(|it| it.name).join(", ")
            )
        })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// How an attempt to get under `maxmemory` ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    /// Memory is within the limit, or the rest is not the caller's to evict.
    Enough,
    /// There is more to evict, after others have had a turn.
    Soon,
    /// The policy leaves nothing to evict.
    None,
}

impl Tuning {
    /// Sets the ceiling, with `used` bytes in use. Clients that each write once and leave never
    /// evict for themselves, so there has to be one. No single string reaches it.
    pub fn set_ceiling(&mut self, used: usize) {
        self.ceiling =
            used.max(self.max_memory).saturating_add(self.max_memory.max(self.max_string));
    }
}

impl Store {
    /// Whether the memory in use is over `maxmemory`.
    #[inline]
    pub fn is_full(&self, tuning: &Tuning) -> bool {
        tuning.max_memory != 0 && self.memory.get() > tuning.max_memory
    }

    /// Evicts keys for a short while, and takes what that frees off `owed`. The caller has no stripe
    /// locked, and says so if it has closed the gate.
    pub fn make_room(
        &self,
        tuning: &Tuning,
        owed: &mut usize,
        exclusive: Option<&Exclusive<'_>>,
    ) -> Result<Room, Closed> {
        let (started, mut victim, mut evicted) = (Instant::now(), Vec::new(), 0);
        let mut spares_leased = true;
        while self.is_full(tuning) {
            if *owed == 0 && evicted >= LEAST_KEYS && self.memory.get() <= tuning.ceiling {
                self.overfull.notify();
                break;
            }
            if evicted >= LEAST_KEYS && started.elapsed() > SLICE {
                return Ok(Room::Soon);
            }
            let Some(index) = self.choose_victim(tuning, spares_leased, &mut victim) else {
                // No lookup may make a write fail, so with nothing else left their keys go too.
                if std::mem::take(&mut spares_leased) && self.leases.count().keys > 0 {
                    continue;
                }
                return Ok(Room::None);
            };
            let mut db = match exclusive {
                Some(exclusive) => self.open_exclusive(tuning, index, exclusive),
                None => self.open(tuning, index),
            };
            let key = Key::new(&victim);
            db.lock_one(key.hash)?;
            db.evict(key, tuning.policy.volatile, spares_leased);
            (*owed, evicted) = (owed.saturating_add_signed(db.growth), evicted + 1);
        }
        Ok(Room::Enough)
    }

    /// Evicts what no write has to, whenever `overfull` rings, for ever.
    pub async fn evict(&self, tuning: impl Fn() -> Tuning) {
        loop {
            self.overfull.notified().await;
            let (mut pace, mut pass) = (Pace::new(), None);
            loop {
                let room = self.make_room(&tuning(), &mut { usize::MAX }, None);
                drop(pass.take());
                match room {
                    Ok(Room::Enough | Room::None) => break,
                    Ok(Room::Soon) => pace.step().await,
                    Err(Closed) => pass.insert(self.gate.pass()).turn().await,
                }
            }
        }
    }

    /// Samples as many stripes as it takes: with a few huge values, most have no key at all.
    fn choose_victim(
        &self,
        tuning: &Tuning,
        spares_leased: bool,
        victim: &mut Vec<u8>,
    ) -> Option<DbIndex> {
        let (order, clock) = (tuning.policy.first.filter(|_| !tuning.frozen)?, self.clock(tuning));
        let (mut best, mut seen, passed) = (None, 0, Cell::new(0));
        let spared = |entry: &Entry| {
            let is_spared = spares_leased && self.leases.cover(entry);
            passed.set(passed.get() + usize::from(is_spared));
            is_spared
        };
        // An odd step visits every stripe once.
        let (first, step) = (fastrand::usize(..STRIPES), fastrand::usize(..STRIPES) | 1);
        for number in (0..STRIPES).map(|n| (first + n * step) % STRIPES) {
            let stripe = self.stripes[number].lock();
            for (index, shard) in DbIndex::all().zip(&stripe.shards).filter(|it| it.1.len() > 0) {
                let ranked = shard
                    .sample(tuning.policy.volatile, spared)
                    .map(|it| (order.rank(it, clock), it));
                // Of equals the first, which tends to be the oldest.
                if let Some((rank, entry)) =
                    ranked.inspect(|_| seen += 1).min_by_key(|it| Reverse(it.0))
                    && best.is_none_or(|(highest, _)| rank > highest)
                {
                    best = Some((rank, index));
                    entry.key().clone_into(victim);
                }
            }
            if seen >= tuning.samples * KEYS_PER_SAMPLE || (seen > 0 && passed.get() > LEASED_KEYS)
            {
                break;
            }
        }
        best.map(|(_, index)| index)
    }
}
