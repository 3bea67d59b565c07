//! Blocked clients. Whoever writes a key serves them, first come first served, before unlocking it.
//! So nobody else ever sees an element that a blocked client could have had.

use std::sync::Arc;

use super::Db;
use crate::interest::Parties;
use crate::{Closed, Entry, Key, StripeSet, Ticket, Waiter};

impl Db<'_> {
    /// Blocks `waiter` on a locked key. Serving it may touch the stripes in `reach`.
    pub fn wait_on(
        &mut self,
        key: Key<'_>,
        ticket: Ticket,
        waiter: Arc<dyn Waiter>,
        reach: &StripeSet,
    ) {
        let interest = self.guards.get(key.hash.stripe()).interest.get_or_insert_default();
        let parties = interest.add(key.bytes);
        parties.add_waiter(self.index, ticket, waiter);
        parties.reach.add(reach);
    }

    /// Before a write to `keys`, which are locked: also locks what serving their waiters would touch.
    #[inline(always)]
    pub fn lock_for_waiters<'k>(
        &mut self,
        keys: impl Iterator<Item = Key<'k>> + Clone,
    ) -> Result<(), Closed> {
        let is_of_interest = self.guards.iter().any(|stripe| stripe.interest.is_some());
        if is_of_interest { self.widen_lock(keys) } else { Ok(()) }
    }

    #[cold]
    fn widen_lock<'k>(
        &mut self,
        keys: impl Iterator<Item = Key<'k>> + Clone,
    ) -> Result<(), Closed> {
        loop {
            let locked = self.guards.stripes();
            let mut needed = locked;
            for key in keys.clone() {
                let parties = self.parties(key);
                parties.filter(|it| !it.waiters.is_empty()).inspect(|it| needed.add(&it.reach));
            }
            if needed == locked {
                return Ok(());
            }
            self.lock(&needed)?;
        }
    }

    /// Whether it has written a key that a client is blocked on.
    #[inline]
    pub fn has_waiters_to_serve(&self) -> bool {
        self.news.as_ref().is_some_and(|news| !news.ready.is_empty())
    }

    /// Has those who are blocked on a key served, once the command has ended.
    #[cold]
    pub(super) fn mark_ready(&mut self, key: Key<'_>) {
        let index = self.index;
        self.news().ready.push_back((index, key.bytes.into()));
    }

    /// Serves those who are blocked on the keys that have been written.
    #[cold]
    pub fn serve_waiters(&mut self) {
        // To them, a key that has expired has gone.
        self.is_importer = false;
        while let Some((index, key)) = self.news().ready.pop_front() {
            self.within(index, |db| db.serve_key(Key::new(&key)));
        }
    }

    /// Ends the waits that need a key which has expired or been evicted. Whoever finds that out has
    /// not locked the waiters' other keys, so cannot serve them.
    pub fn forsake_waiters(&mut self, key: Key<'_>) {
        let index = self.index;
        if let Some(parties) = self.parties(key).filter(|parties| parties.dependants > 0) {
            parties.waiters_in(index).for_each(|waiter| waiter.lose_key(key.bytes));
        }
    }

    fn serve_key(&mut self, key: Key<'_>) -> Option<()> {
        let (index, mut from) = (self.index, 0);
        loop {
            let kind = self.view(key).map(Entry::kind);
            let parties = self.parties(key).filter(|it| kind.is_some() || it.dependants > 0)?;
            let (ticket, waiter) = parties.next_waiter(index, from)?;
            if waiter.clone().serve(self, kind) {
                self.parties(key)?.remove_waiter(index, ticket);
            }
            from = ticket + 1;
        }
    }

    fn parties(&mut self, key: Key<'_>) -> Option<&mut Parties> {
        self.guards.get(key.hash.stripe()).interest.as_mut()?.get(key.bytes)
    }
}
