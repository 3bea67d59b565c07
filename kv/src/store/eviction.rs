//! Choosing keys to remove when memory is over `maxmemory`.

use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

use super::recency::Clock;
use super::stripe::STRIPES;
use super::{Closed, DbIndex, Entry, Key, Store, Tuning};

/// How long to evict for before the core's other clients have a turn.
const SLICE: Duration = Duration::from_micros(500);

/// Keys compared for each of `maxmemory-samples`. Valkey remembers good candidates from one eviction
/// to the next; we look at more instead, which is cheap since their stamps lie side by side.
const KEYS_PER_SAMPLE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Policy {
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
pub(crate) enum Room {
    Enough,
    /// There is more to evict, after others have had a turn.
    Soon,
    /// The policy leaves nothing to evict.
    None,
}

impl Store {
    #[inline]
    pub(crate) fn is_full(&self, tuning: &Tuning) -> bool {
        tuning.max_memory != 0 && self.memory.get() > tuning.max_memory
    }

    /// Evicts keys for a short while. The caller has no stripe locked.
    pub(crate) fn make_room(&self, tuning: &Tuning) -> Result<Room, Closed> {
        let (started, mut victim) = (Instant::now(), Vec::new());
        while self.is_full(tuning) {
            let Some(index) = self.choose_victim(tuning, &mut victim) else {
                return Ok(Room::None);
            };
            let (mut db, key) = (self.open(tuning, index), Key::new(&victim));
            db.lock_one(key.hash)?;
            db.evict(key, tuning.policy.volatile);
            if started.elapsed() > SLICE {
                return Ok(Room::Soon);
            }
        }
        Ok(Room::Enough)
    }

    /// Samples as many stripes as it takes: with a few huge values, most have no key at all.
    fn choose_victim(&self, tuning: &Tuning, victim: &mut Vec<u8>) -> Option<DbIndex> {
        let (order, clock) = (tuning.policy.first.filter(|_| !tuning.frozen)?, self.clock(tuning));
        let (mut best, mut seen) = (None, 0);
        // An odd step visits every stripe once.
        let (first, step) = (fastrand::usize(..STRIPES), fastrand::usize(..STRIPES) | 1);
        for number in (0..STRIPES).map(|n| (first + n * step) % STRIPES) {
            let stripe = self.stripes[number].lock();
            for (index, shard) in DbIndex::all().zip(&stripe.shards).filter(|it| it.1.len() > 0) {
                let ranked =
                    shard.sample(tuning.policy.volatile).map(|it| (order.rank(it, clock), it));
                // Of equals the first, which tends to be the oldest.
                if let Some((rank, entry)) =
                    ranked.inspect(|_| seen += 1).min_by_key(|it| Reverse(it.0))
                    && best.is_none_or(|(highest, _)| rank > highest)
                {
                    best = Some((rank, index));
                    entry.key().clone_into(victim);
                }
            }
            if seen >= tuning.samples * KEYS_PER_SAMPLE {
                break;
            }
        }
        best.map(|(_, index)| index)
    }
}
