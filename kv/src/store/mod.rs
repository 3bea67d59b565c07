//! The keyspace, which all cores share.
//!
//! A key's hash picks one of many independently locked stripes. A stripe holds its share of each
//! database in a [`Shard`]. A command locks the stripes of its keys, and sees them as a [`Db`].
//!
//! Stripes are only ever locked in ascending order, and never across an await.

mod blob;
mod db;
mod deadlines;
mod entry;
mod expiry;
mod key;
mod prefetch;
mod reclaim;
mod shard;
mod stripe;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use self::blob::Blob;
pub(crate) use self::db::{Db, DbIndex, Expiry};
pub(crate) use self::deadlines::Timestamp;
pub(crate) use self::entry::Entry;
use self::expiry::Alarms;
use self::key::KeyHasher;
pub(crate) use self::key::{Key, KeyHash};
use self::shard::Shard;
pub(crate) use self::shard::Usage;
pub(crate) use self::stripe::{Counters, StripeSet};
use self::stripe::{Guards, STRIPES, StripeLock};

/// The number of databases, as in a stock Valkey.
pub(crate) const DATABASES: usize = 16;

/// Every key of every database.
pub(crate) struct Store {
    stripes: Box<[StripeLock]>,
    hasher: KeyHasher,
    alarms: Alarms,
}

/// What the store holds and has done.
#[derive(Default)]
pub(crate) struct Census {
    pub(crate) databases: [Usage; DATABASES],
    pub(crate) counters: Counters,
}

impl Store {
    /// An empty store, whose active expiry is shared among `sweepers` calls of [`Store::sweep`].
    pub(crate) fn new(sweepers: usize) -> Self {
        let hasher = KeyHasher::new();
        let stripes = (0..STRIPES).map(|_| StripeLock::default()).collect();
        Self { stripes, hasher, alarms: Alarms::new(sweepers) }
    }

    /// Hashes a key, once for its stripe, its prefetch and its lookup.
    pub(crate) fn hash(&self, key: &[u8]) -> KeyHash {
        self.hasher.hash(key)
    }

    /// Locks `stripes`, and opens one database in them.
    pub(crate) fn lock(&self, stripes: &StripeSet, index: DbIndex) -> Db<'_> {
        Db::new(self, Guards::lock(&self.stripes, stripes), index)
    }

    /// Locks the stripe of one key: [`Store::lock`] for the common case.
    pub(crate) fn lock_one(&self, hash: KeyHash, index: DbIndex) -> Db<'_> {
        Db::new(self, Guards::lock_one(&self.stripes, hash.stripe()), index)
    }

    /// Starts loading the buckets of `keys` and then their entries, so that the cache misses of a
    /// whole pipeline overlap. Only a hint: a busy stripe is skipped.
    pub(crate) fn prefetch(&self, keys: &[KeyHash], index: DbIndex) {
        let each_shard = |step: fn(&Shard, KeyHash)| {
            for &hash in keys {
                if let Some(stripe) = self.stripes[hash.stripe()].try_lock() {
                    step(&stripe.shards[index.get()], hash);
                }
            }
        };
        each_shard(Shard::prefetch_bucket);
        each_shard(Shard::prefetch_entry);
    }

    /// Adds up the stripes one at a time, so the totals may straddle a concurrent write.
    pub(crate) fn census(&self) -> Census {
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
