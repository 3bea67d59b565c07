//! The caches that hear of every key with some prefix, whether they have read it or not.

use std::collections::BTreeMap;
use std::iter;
use std::ops::Bound::{Included, Unbounded};
use std::sync::{Arc, Weak};

use super::{Author, Change, Reader, Tracking, address};
use crate::{DbIndex, Meter};

/// What a prefix takes besides its bytes.
const OVERHEAD: usize = 128;

#[derive(Default)]
pub(super) struct Prefixes(BTreeMap<Arc<[u8]>, Vec<Reader>>);

impl Prefixes {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn add(&mut self, prefix: &[u8], reader: &Reader, memory: &Meter) -> Arc<[u8]> {
        let entry = self.0.entry(prefix.into());
        let shared = entry.key().clone();
        let readers = entry.or_insert_with(|| {
            memory.add((prefix.len() + OVERHEAD).cast_signed());
            Vec::with_capacity(1)
        });
        readers.push(reader.clone());
        shared
    }

    pub(super) fn remove(&mut self, prefix: &[u8], reader: &Reader, memory: &Meter) {
        let Some(readers) = self.0.get_mut(prefix) else { return };
        readers.retain(|it| address(it) != address(reader));
        if readers.is_empty() {
            self.0.remove(prefix);
            memory.add(-(prefix.len() + OVERHEAD).cast_signed());
        }
    }

    /// Those that `key` starts with, longest first. Each step searches for a shorter start of it.
    fn matching<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = Some(key);
        iter::from_fn(move || {
            loop {
                let start = rest?;
                let (nearest, _) =
                    self.0.range::<[u8], _>((Unbounded, Included(start))).next_back()?;
                let common = iter::zip(&**nearest, start).take_while(|(a, b)| a == b).count();
                if common == nearest.len() {
                    rest = common.checked_sub(1).map(|shorter| &key[..shorter]);
                    return Some(&**nearest);
                }
                rest = Some(&key[..common]);
            }
        })
    }
}

/// The keys that one command or transaction has changed. Dropping it sends each cache one message
/// for each of its prefixes.
pub(crate) struct Broadcast<'a> {
    tracking: &'a Tracking,
    keys: BTreeMap<Box<[u8]>, Change>,
}

impl<'a> Broadcast<'a> {
    pub(crate) fn new(tracking: &'a Tracking) -> Self {
        Self { tracking, keys: BTreeMap::new() }
    }

    pub(crate) fn add(&mut self, key: &[u8], index: DbIndex, author: Author) {
        let known = self.keys.entry(key.into()).or_insert(Change { author, databases: 0 });
        known.databases |= 1 << index.get();
        // With two authors, each has to hear of the other's change.
        if known.author != author {
            known.author = 0;
        }
    }
}

impl Drop for Broadcast<'_> {
    fn drop(&mut self) {
        if self.keys.is_empty() {
            return;
        }
        let prefixes = self.tracking.prefixes.read();
        let mut changes = BTreeMap::<_, Vec<_>>::new();
        for (key, &change) in &self.keys {
            for prefix in prefixes.matching(key) {
                changes.entry(prefix).or_default().push((&**key, change));
            }
        }
        for (prefix, changes) in changes {
            for cache in prefixes.0[prefix].iter().filter_map(Weak::upgrade) {
                cache.overhear(&changes);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_prefixes_of_a_key_match_it() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut word = || Vec::from_iter((0..random.usize(..6)).map(|_| random.u8(b'a'..=b'c')));
        for _ in 0..200 {
            let prefixes = Prefixes((0..12).map(|_| (word().into(), Vec::new())).collect());
            let key = word();
            let expected = prefixes.0.keys().rev().map(|it| &**it).filter(|it| key.starts_with(it));
            assert_eq!(Vec::from_iter(prefixes.matching(&key)), Vec::from_iter(expected));
        }
    }
}
