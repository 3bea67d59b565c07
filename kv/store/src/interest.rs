//! Clients that watch a key, or are blocked on one. Each stripe keeps those of its own keys.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Db, DbIndex, Key, Kind, Store, StripeSet, Timestamp};

/// A blocked command.
pub trait Waiter: Send + Sync {
    /// Runs it again, since one of its keys now holds a `kind`, or nothing. Returns whether it is over.
    fn serve(&self, db: &mut Db<'_>, kind: Option<Kind>) -> bool;

    /// Whether it cannot go on waiting once one of its keys has gone.
    fn needs_keys(&self) -> bool;

    /// Ends it if it needs its keys, since this one has gone. Its other keys may not be locked.
    fn lose_key(&self, key: &[u8]);
}

/// Tells apart the parties to one key, and orders its waiters.
pub type Ticket = u64;

#[derive(Default)]
pub(super) struct Interest(HashMap<Box<[u8]>, Parties, ahash::RandomState>);

/// Those with an interest in one key, in any database.
#[derive(Default)]
pub(super) struct Parties {
    /// A flag is set and read with the key's stripe locked.
    watches: BTreeMap<(DbIndex, Ticket), Arc<AtomicBool>>,
    pub(super) waiters: BTreeMap<(DbIndex, Ticket), Arc<dyn Waiter>>,
    /// How many of those [need the key](Waiter::needs_keys).
    pub(super) dependants: usize,
    /// All that serving the waiters may touch.
    pub(super) reach: StripeSet,
}

impl Interest {
    pub(super) fn get(&mut self, key: &[u8]) -> Option<&mut Parties> {
        self.0.get_mut(key)
    }

    pub(super) fn add(&mut self, key: &[u8]) -> &mut Parties {
        self.0.entry(key.into()).or_default()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], &Parties)> {
        self.0.iter().map(|(key, parties)| (&**key, parties))
    }
}

impl Parties {
    /// Tells the watchers of a change, and returns whether anybody is blocked on the key.
    pub(super) fn changed(&self, index: DbIndex) -> bool {
        self.watches.range(within(index, 0)).for_each(|(_, flag)| flag.store(true, Relaxed));
        self.next_waiter(index, 0).is_some()
    }

    pub(super) fn add_waiter(&mut self, index: DbIndex, ticket: Ticket, waiter: Arc<dyn Waiter>) {
        // A command may name a key twice.
        self.remove_waiter(index, ticket);
        self.dependants += usize::from(waiter.needs_keys());
        self.waiters.insert((index, ticket), waiter);
    }

    pub(super) fn remove_waiter(&mut self, index: DbIndex, ticket: Ticket) {
        let removed = self.waiters.remove(&(index, ticket));
        self.dependants -= usize::from(removed.is_some_and(|waiter| waiter.needs_keys()));
    }

    pub(super) fn waiters_in(&self, index: DbIndex) -> impl Iterator<Item = &Arc<dyn Waiter>> {
        self.waiters.range(within(index, 0)).map(|(_, waiter)| waiter)
    }

    pub(super) fn next_waiter(
        &self,
        index: DbIndex,
        from: Ticket,
    ) -> Option<(Ticket, &Arc<dyn Waiter>)> {
        self.waiters
            .range(within(index, from))
            .next()
            .map(|(&(_, ticket), waiter)| (ticket, waiter))
    }
}

fn within(index: DbIndex, from: Ticket) -> RangeInclusive<(DbIndex, Ticket)> {
    (index, from)..=(index, Ticket::MAX)
}

impl Store {
    /// A number that no other watcher or waiter has.
    pub fn ticket(&self) -> Ticket {
        self.tickets.fetch_add(1, Relaxed)
    }

    /// Has `changed` set when the key changes. Its expiry does not count, so this returns the
    /// deadline that is still ahead of it.
    pub fn watch(
        &self,
        index: DbIndex,
        key: Key<'_>,
        ticket: Ticket,
        changed: &Arc<AtomicBool>,
    ) -> Option<Timestamp> {
        let stripe = &mut *self.stripes[key.hash.stripe()].lock();
        let parties = stripe.interest.get_or_insert_default().add(key.bytes);
        parties.watches.insert((index, ticket), changed.clone());
        let (_, entry) = stripe.shards[index.get()].find(key)?;
        entry.deadline().filter(|&deadline| deadline >= Timestamp::now())
    }

    /// How many keys are watched, how many have clients blocked on them, and how many of those are
    /// [needed](Waiter::needs_keys).
    pub fn keys_of_interest(&self) -> (usize, usize, usize) {
        let (mut watched, mut awaited, mut needed) = (0, 0, 0);
        for stripe in &self.stripes {
            for (_, parties) in stripe.lock().interest.iter().flat_map(|interest| interest.iter()) {
                watched += usize::from(!parties.watches.is_empty());
                awaited += usize::from(!parties.waiters.is_empty());
                needed += usize::from(parties.dependants > 0);
            }
        }
        (watched, awaited, needed)
    }

    /// Ends a watch or a wait.
    pub fn lose_interest(&self, index: DbIndex, key: Key<'_>, ticket: Ticket) {
        let stripe = &mut *self.stripes[key.hash.stripe()].lock();
        let Some(interest) = &mut stripe.interest else { return };
        let Some(parties) = interest.get(key.bytes) else { return };
        parties.watches.remove(&(index, ticket));
        parties.remove_waiter(index, ticket);
        if parties.watches.is_empty() && parties.waiters.is_empty() {
            interest.0.remove(key.bytes);
        }
        stripe.interest.take_if(|interest| interest.0.is_empty());
    }
}
