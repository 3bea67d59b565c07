//! Stripes, and locking several of them in order.

use std::mem::ManuallyDrop;
use std::ops::{AddAssign, Deref};
use std::{iter, slice};

use parking_lot::{Mutex, MutexGuard};

use super::interest::Interest;
use super::tracking::Readers;
use super::{DATABASES, DbIndex, Entry, KeyHash, Shard};

/// Enough that dozens of cores rarely meet, and few enough that locking them all takes microseconds.
pub(super) const STRIPES: usize = 256;

const WORD: usize = u64::BITS as usize;

#[derive(Default)]
#[repr(C)] // What every command touches comes first, next to the lock.
pub(super) struct Stripe {
    pub(super) counters: Counters,
    pub(super) interest: Option<Box<Interest>>,
    /// Growth that the store's meter has not been told of.
    pub(super) unreported: isize,
    pub(super) shards: [Shard; DATABASES],
    /// Shards that were flushed while a snapshot still needs them.
    pub(super) orphans: Vec<Shard>,
    /// The keys that clients cache.
    pub(super) readers: Option<Box<Readers>>,
    /// What keys held before they were written, for a snapshot to take.
    pub(super) preserved: Vec<(DbIndex, Entry)>,
}

/// A stripe on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct StripeLock(Mutex<Stripe>);

impl Deref for StripeLock {
    type Target = Mutex<Stripe>;

    fn deref(&self) -> &Mutex<Stripe> {
        &self.0
    }
}

/// Events, counted under a stripe's lock so that counting needs no atomics.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Reads that found their key.
    pub hits: u64,
    /// Reads that did not.
    pub misses: u64,
    /// Keys that were removed at their deadline.
    pub expired: u64,
    /// Fields of hashes that were removed at their deadline.
    pub expired_fields: u64,
    /// Keys that were removed to make room.
    pub evicted: u64,
    /// Changes to the data, which the `save` rules go by.
    pub changes: u64,
}

impl AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.expired += other.expired;
        self.expired_fields += other.expired_fields;
        self.evicted += other.evicted;
        self.changes += other.changes;
    }
}

/// The stripes that a command needs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct StripeSet([u64; STRIPES / WORD]);

impl StripeSet {
    /// Every stripe.
    pub const ALL: Self = Self([u64::MAX; STRIPES / WORD]);

    /// Adds the stripes of another set.
    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(word, other)| *word |= other);
    }

    fn insert(&mut self, stripe: usize) {
        self.0[stripe / WORD] |= 1 << (stripe % WORD);
    }

    /// In ascending order.
    fn iter(&self) -> impl Iterator<Item = usize> {
        self.0.into_iter().enumerate().flat_map(|(index, mut word)| {
            iter::from_fn(move || {
                let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
                word &= word - 1;
                Some(index * WORD + bit)
            })
        })
    }

    fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }
}

impl FromIterator<KeyHash> for StripeSet {
    fn from_iter<I: IntoIterator<Item = KeyHash>>(keys: I) -> Self {
        let mut set = Self::default();
        keys.into_iter().for_each(|hash| set.insert(hash.stripe()));
        set
    }
}

/// Locked stripes with their numbers, in ascending order.
pub(super) enum Guards<'a> {
    None,
    One(Guard<'a>),
    /// Dropped out of line, so that unlocking one stripe stays short.
    Many(ManuallyDrop<Vec<Guard<'a>>>),
}

impl Drop for Guards<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        #[inline(never)]
        fn unlock(guards: &mut Vec<Guard<'_>>) {
            *guards = Vec::new();
        }
        if let Self::Many(guards) = self {
            unlock(guards);
        }
    }
}

type Guard<'a> = (usize, MutexGuard<'a, Stripe>);

impl<'a> Guards<'a> {
    #[inline]
    pub(super) fn lock_one(stripes: &'a [StripeLock], number: usize) -> Self {
        Self::One((number, stripes[number].lock()))
    }

    pub(super) fn lock(stripes: &'a [StripeLock], set: &StripeSet) -> Self {
        let mut guards = Vec::with_capacity(set.len());
        guards.extend(set.iter().map(|number| (number, stripes[number].lock())));
        Self::Many(ManuallyDrop::new(guards))
    }

    #[inline(always)]
    pub(super) fn get(&mut self, number: usize) -> &mut Stripe {
        match self {
            Self::One((locked, stripe)) if *locked == number => stripe,
            Self::Many(guards) => {
                let position = position(guards, number);
                &mut guards[position].1
            }
            _ => not_locked(),
        }
    }

    #[inline(always)]
    pub(super) fn view(&self, number: usize) -> &Stripe {
        match self {
            Self::One((locked, stripe)) if *locked == number => stripe,
            Self::Many(guards) => &guards[position(guards, number)].1,
            _ => not_locked(),
        }
    }

    #[inline]
    pub(super) fn iter(&mut self) -> impl Iterator<Item = &mut Stripe> {
        self.as_mut_slice().iter_mut().map(|(_, guard)| &mut **guard)
    }

    pub(super) fn stripes(&self) -> StripeSet {
        let mut set = StripeSet::default();
        self.as_slice().iter().for_each(|guard| set.insert(guard.0));
        set
    }

    #[inline]
    fn as_slice(&self) -> &[Guard<'a>] {
        match self {
            Self::None => &[],
            Self::One(guard) => slice::from_ref(guard),
            Self::Many(guards) => guards,
        }
    }

    #[inline]
    fn as_mut_slice(&mut self) -> &mut [Guard<'a>] {
        match self {
            Self::None => &mut [],
            Self::One(guard) => slice::from_mut(guard),
            Self::Many(guards) => guards,
        }
    }
}

#[inline(never)]
fn position(guards: &[Guard<'_>], number: usize) -> usize {
    if guards.len() == STRIPES {
        return number;
    }
    guards.binary_search_by_key(&number, |guard| guard.0).unwrap_or_else(|_| not_locked())
}

#[cold]
fn not_locked() -> ! {
    panic!("a command has used a key that its row in the table does not declare")
}
