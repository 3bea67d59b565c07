//! A hash table that grows and shrinks one bucket at a time (linear hashing).
//!
//! With `n` buckets and `g` the largest power of two up to `n`, the keys whose hash is `i` modulo
//! `g` form *group* `i`. A group lives in bucket `i` and, once that has been split, in bucket
//! `i + g`. Growing splits the next bucket, and shrinking undoes the last split, so no operation
//! moves more than one bucket's keys, and there is never a second table to search.

mod bucket;

use std::{array, mem};

use self::bucket::{Bucket, Place};
use super::key::KeyHasher;
use super::{Entry, Key, KeyHash};

/// Buckets per allocation. A table grows by one page, and never copies its buckets.
const SEGMENT: usize = 32;

/// The mean number of keys per bucket above which a table grows. Lower values cost memory, and
/// higher ones put more keys in overflow buckets.
const MAX_LOAD: usize = 7;

/// The mean number of keys per bucket below which a table shrinks.
const MIN_LOAD: usize = 2;

#[derive(Default)]
pub(super) struct Table {
    segments: Vec<Box<[Bucket; SEGMENT]>>,
    /// The buckets in use. The rest of the last segment is empty.
    buckets: usize,
    len: usize,
}

/// Where an entry is, until the next insertion or removal.
#[derive(Clone, Copy)]
pub(super) struct Position {
    bucket: usize,
    place: Place,
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The bytes of the table itself, without its entries and overflow buckets.
    pub(super) fn size(&self) -> usize {
        self.segments.len() * size_of::<[Bucket; SEGMENT]>()
    }

    /// The number of groups: a power of two, or 0 before the first insertion.
    pub(super) fn groups(&self) -> usize {
        self.buckets.checked_ilog2().map_or(0, |log| 1 << log)
    }

    pub(super) fn group(&self, group: usize) -> impl Iterator<Item = (Position, &Entry)> {
        let buckets = [group, group + self.groups()].into_iter().filter(|&i| i < self.buckets);
        buckets.flat_map(|bucket| {
            let entries = self.bucket(bucket).entries();
            entries.map(move |(place, entry)| (Position { bucket, place }, entry))
        })
    }

    pub(super) fn find(&self, key: Key<'_>) -> Option<(Position, &Entry)> {
        let bucket = self.home(key.hash)?;
        let (place, entry) = self.bucket(bucket).find(key.hash.tag(), key.bytes)?;
        Some((Position { bucket, place }, entry))
    }

    pub(super) fn get(&self, at: Position) -> &Entry {
        self.bucket(at.bucket).get(at.place)
    }

    pub(super) fn get_mut(&mut self, at: Position) -> &mut Entry {
        self.bucket_mut(at.bucket).get_mut(at.place)
    }

    /// Adds an entry whose key is not in the table.
    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry, hasher: &KeyHasher) {
        if self.len >= self.buckets * MAX_LOAD {
            self.grow(hasher);
        }
        let bucket = self.home(hash).expect("the table has grown");
        self.bucket_mut(bucket).insert(hash.tag(), entry);
        self.len += 1;
    }

    pub(super) fn remove(&mut self, at: Position) -> Entry {
        let entry = self.bucket_mut(at.bucket).remove(at.place);
        self.len -= 1;
        if self.buckets > 1 && self.len < self.buckets * MIN_LOAD {
            self.shrink();
        }
        entry
    }

    pub(super) fn prefetch_bucket(&self, hash: KeyHash) {
        if let Some(bucket) = self.home(hash) {
            self.bucket(bucket).prefetch();
        }
    }

    pub(super) fn prefetch_entry(&self, hash: KeyHash) {
        if let Some(bucket) = self.home(hash) {
            self.bucket(bucket).prefetch_match(hash.tag());
        }
    }

    fn home(&self, hash: KeyHash) -> Option<usize> {
        let groups = 1 << self.buckets.checked_ilog2()?;
        let split = hash.modulo(groups * 2);
        Some(if split < self.buckets { split } else { split - groups })
    }

    fn grow(&mut self, hasher: &KeyHasher) {
        let (new, groups) = (self.buckets, self.groups());
        if new % SEGMENT == 0 {
            self.segments.push(Box::new(array::from_fn(|_| Bucket::default())));
        }
        self.buckets += 1;
        let old = mem::take(self.bucket_mut(new - groups));
        old.entries().for_each(|(_, entry)| entry.prefetch());
        old.drain(|tag, entry| {
            let bucket = hasher.hash(entry.key()).modulo(groups * 2);
            self.bucket_mut(bucket).insert(tag, entry);
        });
    }

    fn shrink(&mut self) {
        self.buckets -= 1;
        let (last, groups) = (self.buckets, self.groups());
        let old = mem::take(self.bucket_mut(last));
        let sibling = self.bucket_mut(last - groups);
        old.drain(|tag, entry| sibling.insert(tag, entry));
        if last % SEGMENT == 0 {
            self.segments.pop();
        }
    }

    fn bucket(&self, index: usize) -> &Bucket {
        &self.segments[index / SEGMENT][index % SEGMENT]
    }

    fn bucket_mut(&mut self, index: usize) -> &mut Bucket {
        &mut self.segments[index / SEGMENT][index % SEGMENT]
    }
}
