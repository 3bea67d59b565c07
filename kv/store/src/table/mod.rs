//! A hash table that grows and shrinks one bucket at a time (linear hashing).
//!
//! With `n` buckets and `g` the largest power of two up to `n`, the keys whose hash is `i` modulo
//! `g` form *group* `i`. A group lives in bucket `i` and, once that has been split, in bucket
//! `i + g`. Growing splits the next bucket, and shrinking undoes the last split, so no operation
//! moves more than one bucket's keys, and there is never a second table to search.

mod bucket;
mod segment;

use std::mem;

use self::bucket::{Bucket, Place};
pub(super) use self::segment::Shared;
use self::segment::{Owned, Segment};
use super::prefetch::{Lead, Span};
use super::{Entry, Key, KeyHash};

/// The mean number of keys per bucket above which a table grows. Lower values cost memory, and
/// higher ones put more keys in overflow buckets.
const MAX_LOAD: usize = 7;

/// The mean number of keys per bucket below which a table shrinks.
const MIN_LOAD: usize = 2;

#[derive(Clone)]
pub(super) struct HashTable<S = Owned> {
    /// All are whole, but a lone one, which doubles and halves. Growth copies no other buckets.
    segments: Vec<S>,
    /// The buckets in use. The rest of the last segment is empty.
    buckets: usize,
    len: usize,
    /// The overflow buckets.
    links: usize,
}

/// Where an entry is, until the next insertion or removal.
#[derive(Clone, Copy)]
pub(super) struct Position {
    bucket: usize,
    place: Place,
}

impl<S> Default for HashTable<S> {
    fn default() -> Self {
        Self { segments: Vec::new(), buckets: 0, len: 0, links: 0 }
    }
}

impl<S: Segment> HashTable<S> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The bytes of the table itself, without its entries.
    pub(super) fn size(&self) -> usize {
        let in_segments = self
            .segments
            .first()
            .map_or(0, |first| (first.len() + S::HEADER) * self.segments.len());
        (in_segments + self.links) * size_of::<Bucket>() + self.segments.capacity() * size_of::<S>()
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

    /// The entries whose hash is `residue` modulo `modulus`, a power of two.
    pub(super) fn congruent(&self, residue: usize, modulus: usize) -> impl Iterator<Item = &Entry> {
        let groups = (residue & self.groups().saturating_sub(1)..self.groups()).step_by(modulus);
        let entries = groups.flat_map(|group| self.group(group)).map(|(_, entry)| entry);
        entries.filter(move |entry| KeyHash::of(entry.key()).modulo(modulus) == residue)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.segments
            .iter()
            .flat_map(|it| it.iter())
            .flat_map(Bucket::entries)
            .map(|(_, entry)| entry)
    }

    pub(super) fn for_each_mut(&mut self, mut visit: impl FnMut(&mut Entry)) {
        self.segments
            .iter_mut()
            .flat_map(S::edit)
            .for_each(|bucket| bucket.for_each_mut(&mut visit));
    }

    /// Visits the group at `cursor`, and returns the next cursor, or 0 after the last.
    ///
    /// Cursors count with their bits reversed. In that order a group covers one interval of hashes,
    /// which splitting and merging only halve and double, so resizing never moves a key behind a cursor.
    pub(super) fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        let Some(mask) = (self.groups() as u64).checked_sub(1) else { return 0 };
        self.group((cursor & mask) as usize).map(|(_, entry)| entry).for_each(visit);
        (cursor | !mask).reverse_bits().wrapping_add(1).reverse_bits()
    }

    /// Any entry, each as likely as the others but for those of the rare bucket with over 20.
    pub(super) fn random(&self) -> Option<&Entry> {
        const RANKS: usize = 20;
        if self.len == 0 {
            return None;
        }
        loop {
            let bucket = self.bucket(fastrand::usize(..self.buckets));
            let count = bucket.entries().count();
            if let Some((_, entry)) = bucket.entries().nth(fastrand::usize(..count.max(RANKS))) {
                return Some(entry);
            }
        }
    }

    #[inline(always)]
    pub(super) fn find(&self, key: Key<'_>) -> Option<(Position, &Entry)> {
        let bucket = self.home(key.hash)?;
        let (place, entry) = self.bucket(bucket).find(key.hash.tag(), key.bytes)?;
        Some((Position { bucket, place }, entry))
    }

    #[inline]
    pub(super) fn get(&self, at: Position) -> &Entry {
        self.bucket(at.bucket).get(at.place)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, at: Position) -> &mut Entry {
        self.bucket_mut(at.bucket).get_mut(at.place)
    }

    /// Adds an entry whose key is not in the table.
    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry) {
        if self.len >= self.buckets * MAX_LOAD {
            self.grow();
        }
        let bucket = self.home(hash).expect("the table has grown");
        self.place(bucket, hash.tag(), entry);
        self.len += 1;
    }

    pub(super) fn remove(&mut self, at: Position) -> Entry {
        let bucket = &mut self.segments[at.bucket / S::LEN].edit()[at.bucket % S::LEN];
        let entry = bucket.remove(at.place, &mut self.links);
        self.len -= 1;
        if self.buckets > 1 && self.len < self.buckets * MIN_LOAD {
            self.shrink();
        }
        entry
    }

    /// Where a search for `hash` starts.
    #[inline]
    pub(super) fn home_span(&self, hash: KeyHash) -> Option<Span> {
        Some(self.bucket(self.home(hash)?).span())
    }

    /// Where it goes from the bucket that is `depth` along the chain.
    #[inline(always)]
    pub(super) fn lead(&self, hash: KeyHash, depth: usize) -> Option<Lead> {
        self.bucket(self.home(hash)?).lead(hash.tag(), depth)
    }

    #[inline]
    fn home(&self, hash: KeyHash) -> Option<usize> {
        let groups = 1 << self.buckets.checked_ilog2()?;
        let split = hash.modulo(groups * 2);
        Some(if split < self.buckets { split } else { split - groups })
    }

    fn grow(&mut self) {
        let (new, groups) = (self.buckets, self.groups());
        if new % S::LEN == 0 {
            self.segments.push(vec![Bucket::default(); new.clamp(1, S::LEN)].into());
        } else if new < S::LEN && new == self.segments[0].len() {
            self.resize_first(2 * new + S::HEADER);
        }
        self.buckets += 1;
        let old = self.take(new - groups);
        old.entries().for_each(|(_, entry)| entry.key_span().prefetch());
        old.drain(|tag, entry| self.place(KeyHash::of(entry.key()).modulo(groups * 2), tag, entry));
    }

    fn shrink(&mut self) {
        self.buckets -= 1;
        let (last, groups) = (self.buckets, self.groups());
        self.take(last).drain(|tag, entry| self.place(last - groups, tag, entry));
        if last % S::LEN == 0 {
            self.segments.pop();
        } else if 4 * last <= self.segments[0].len() {
            self.resize_first(self.segments[0].len() / 2);
        }
    }

    fn resize_first(&mut self, buckets: usize) {
        let mut first = Vec::with_capacity(buckets);
        first.extend(self.segments[0].edit().iter_mut().take(buckets).map(mem::take));
        first.resize(buckets, Bucket::default());
        self.segments[0] = first.into();
    }

    fn take(&mut self, index: usize) -> Bucket {
        let bucket = mem::take(self.bucket_mut(index));
        self.links -= bucket.links();
        bucket
    }

    fn place(&mut self, index: usize, tag: u8, entry: Entry) {
        self.segments[index / S::LEN].edit()[index % S::LEN].insert(tag, entry, &mut self.links);
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Bucket {
        &self.segments[index / S::LEN][index % S::LEN]
    }

    #[inline]
    fn bucket_mut(&mut self, index: usize) -> &mut Bucket {
        &mut self.segments[index / S::LEN].edit()[index % S::LEN]
    }
}
