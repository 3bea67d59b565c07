//! Keys that are being loaded. The store takes them all at once, or never.

use std::collections::VecDeque;
use std::io;

use super::prefetch::Span;
use super::recency::Stamp;
use super::stripe::STRIPES;
use super::{DATABASES, DbIndex, Entry, Key, KeyHash, Shard, Store, Tuning, reclaim};

/// The keys that wait for their buckets to reach the cache.
const LOOKAHEAD: usize = 8;

/// The keys of all databases, loaded and ready to take the place of the store's.
pub struct Dataset {
    pub(super) stripes: Vec<[Shard; DATABASES]>,
}

/// Fills a [`Dataset`].
pub struct Loader {
    dataset: Dataset,
    waiting: VecDeque<(DbIndex, KeyHash, Entry)>,
    stamp: Stamp,
    databases: usize,
    indexes_slots: bool,
}

impl Store {
    /// Starts to build a [`Dataset`], beside the data that is being served.
    pub fn loader(&self, tuning: &Tuning) -> Loader {
        Loader {
            dataset: Dataset { stripes: (0..STRIPES).map(|_| Default::default()).collect() },
            waiting: VecDeque::new(),
            stamp: self.clock(tuning).first(),
            databases: tuning.databases,
            indexes_slots: self.indexes_slots,
        }
    }
}

impl Loader {
    /// Adds a key. A failure may be that of an earlier one, since each is placed a little later.
    pub fn insert(&mut self, index: DbIndex, entry: Entry) -> io::Result<()> {
        if index.get() >= self.databases {
            let reason =
                format!("it has keys in database {index}, but `databases` is {}", self.databases);
            return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
        }
        let hash = KeyHash::of(entry.key());
        let table = self.dataset.stripes[hash.stripe()][index.get()].table();
        table.home_span(hash).inspect(Span::prefetch);
        self.waiting.push_back((index, hash, entry));
        if self.waiting.len() > LOOKAHEAD { self.place_next() } else { Ok(()) }
    }

    /// Places the last keys, and gives all of them.
    pub fn finish(mut self) -> io::Result<Dataset> {
        (0..self.waiting.len()).try_for_each(|_| self.place_next())?;
        Ok(self.dataset)
    }

    fn place_next(&mut self) -> io::Result<()> {
        let (index, hash, mut entry) = self.waiting.pop_front().expect("a key waits");
        let shard = &mut self.dataset.stripes[hash.stripe()][index.get()];
        if shard.find(Key { bytes: entry.key(), hash }).is_some() {
            let key = entry.key()[..entry.key().len().min(128)].escape_ascii();
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("the key \"{key}\" comes twice"),
            ));
        }
        entry.set_stamp(self.stamp);
        shard.insert(hash, entry, self.indexes_slots);
        Ok(())
    }
}

impl Dataset {
    /// The number of keys.
    pub fn len(&self) -> usize {
        self.stripes.iter().flatten().map(Shard::len).sum()
    }
}

impl Drop for Dataset {
    fn drop(&mut self) {
        let bytes = self.stripes.iter().flatten().map(Shard::bytes).sum();
        reclaim::dispose(std::mem::take(&mut self.stripes), bytes);
    }
}
