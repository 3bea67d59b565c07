//! Stripes, and locking several of them in order.

use std::iter;
use std::ops::{AddAssign, Deref};
use std::slice;

use parking_lot::{Mutex, MutexGuard};

use super::{DATABASES, KeyHash, Shard};

/// Enough that dozens of cores rarely meet, and few enough that locking them all takes microseconds.
pub(super) const STRIPES: usize = 256;

const WORD: usize = u64::BITS as usize;

#[derive(Default)]
#[repr(C)] // What every command touches comes first, next to the lock.
pub(super) struct Stripe {
    pub(super) counters: Counters,
    pub(super) shards: [Shard; DATABASES],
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
pub(crate) struct Counters {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) expired: u64,
    pub(crate) changes: u64,
}

impl AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.expired += other.expired;
        self.changes += other.changes;
    }
}

/// The stripes that a command needs.
#[derive(Clone, Copy, Default)]
pub(crate) struct StripeSet([u64; STRIPES / WORD]);

impl StripeSet {
    pub(crate) const ALL: Self = Self([u64::MAX; STRIPES / WORD]);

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
        for stripe in keys.into_iter().map(KeyHash::stripe) {
            set.0[stripe / WORD] |= 1 << (stripe % WORD);
        }
        set
    }
}

/// Locked stripes with their numbers, in ascending order.
pub(super) enum Guards<'a> {
    One(Guard<'a>),
    Many(Vec<Guard<'a>>),
}

type Guard<'a> = (usize, MutexGuard<'a, Stripe>);

impl<'a> Guards<'a> {
    pub(super) fn lock_one(stripes: &'a [StripeLock], number: usize) -> Self {
        Self::One((number, stripes[number].lock()))
    }

    pub(super) fn lock(stripes: &'a [StripeLock], set: &StripeSet) -> Self {
        let mut guards = Vec::with_capacity(set.len());
        guards.extend(set.iter().map(|number| (number, stripes[number].lock())));
        Self::Many(guards)
    }

    /// # Panics
    ///
    /// If the stripe is not locked: a command has used a key that its table row does not declare.
    pub(super) fn get(&mut self, number: usize) -> &mut Stripe {
        let guard = match self {
            Self::One(guard) => Some(guard).filter(|guard| guard.0 == number),
            Self::Many(guards) => {
                guards.binary_search_by_key(&number, |guard| guard.0).ok().map(|i| &mut guards[i])
            }
        };
        &mut guard.expect("a command locks the stripes of its keys").1
    }

    pub(super) fn iter(&mut self) -> impl Iterator<Item = &mut Stripe> {
        let guards = match self {
            Self::One(guard) => slice::from_mut(guard),
            Self::Many(guards) => guards,
        };
        guards.iter_mut().map(|(_, guard)| &mut **guard)
    }
}
