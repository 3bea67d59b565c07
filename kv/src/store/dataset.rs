//! Keys that are being loaded. The store takes them all at once, or never.

use std::io;

use super::recency::Stamp;
use super::stripe::STRIPES;
use super::{DATABASES, DbIndex, Entry, Key, KeyHash, Shard, Store, Tuning, reclaim};

pub(crate) struct Dataset {
    pub(super) stripes: Vec<[Shard; DATABASES]>,
    stamp: Stamp,
    databases: usize,
}

impl Store {
    pub(crate) fn dataset(&self, tuning: &Tuning) -> Dataset {
        Dataset {
            stripes: (0..STRIPES).map(|_| Default::default()).collect(),
            stamp: self.clock(tuning).first(),
            databases: tuning.databases,
        }
    }
}

impl Dataset {
    pub(crate) fn insert(&mut self, index: DbIndex, mut entry: Entry) -> io::Result<()> {
        if index.get() >= self.databases {
            let reason =
                format!("it has keys in database {index}, but `databases` is {}", self.databases);
            return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
        }
        let hash = KeyHash::of(entry.key());
        let shard = &mut self.stripes[hash.stripe()][index.get()];
        if shard.find(Key { bytes: entry.key(), hash }).is_some() {
            let key = entry.key()[..entry.key().len().min(128)].escape_ascii();
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("the key \"{key}\" comes twice"),
            ));
        }
        entry.set_stamp(self.stamp);
        shard.insert(hash, entry);
        Ok(())
    }

    pub(crate) fn len(&self) -> usize {
        self.stripes.iter().flatten().map(Shard::len).sum()
    }
}

impl Drop for Dataset {
    fn drop(&mut self) {
        let bytes = self.stripes.iter().flatten().map(Shard::bytes).sum();
        reclaim::dispose(std::mem::take(&mut self.stripes), bytes);
    }
}
