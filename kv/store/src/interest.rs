//! Clients that watch a key, or are blocked on one. Each stripe keeps those of its own keys.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Db, DbIndex, Key, Kind, Store, StripeSet, Timestamp};

/// A blocked command.
pub trait Waiter: Send + Sync {
    /// Runs it again, since one of its keys now holds a `kind`. Returns whether it is over.
    fn serve(&self, db: &mut Db<'_>, kind: Kind) -> bool;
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

    /// How many keys are watched, and how many have clients blocked on them.
    pub fn keys_of_interest(&self) -> (usize, usize) {
        let (mut watched, mut awaited) = (0, 0);
        for stripe in &self.stripes {
            for (_, parties) in stripe.lock().interest.iter().flat_map(|interest| interest.iter()) {
                watched += usize::from(!parties.watches.is_empty());
                awaited += usize::from(!parties.waiters.is_empty());
            }
        }
        (watched, awaited)
    }

    /// Ends a watch or a wait.
    pub fn lose_interest(&self, index: DbIndex, key: Key<'_>, ticket: Ticket) {
        let stripe = &mut *self.stripes[key.hash.stripe()].lock();
        let Some(interest) = &mut stripe.interest else { return };
        let Some(parties) = interest.get(key.bytes) else { return };
        parties.watches.remove(&(index, ticket));
        parties.waiters.remove(&(index, ticket));
        if parties.watches.is_empty() && parties.waiters.is_empty() {
            interest.0.remove(key.bytes);
        }
        stripe.interest.take_if(|interest| interest.0.is_empty());
    }
}
