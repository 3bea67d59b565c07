//! Reading and writing hashes, lists, sets and sorted sets.

use super::Db;
use super::write::{Cause, Change};
use crate::collections::Limits;
use crate::{Collection, Entry, Events, Key, WrongType};

/// What a change to a collection needs to know, and has to report.
pub struct Edit<'a> {
    /// The limits to pass to whatever changes the collection.
    pub limits: &'a Limits,
    event: Option<&'static str>,
}

impl Edit<'_> {
    /// Reports that the collection has changed, with the name of the keyspace notification.
    pub fn made(&mut self, event: &'static str) {
        self.event = Some(event);
    }
}

impl Db<'_> {
    /// [Reads](Db::read) a collection.
    pub fn read_as<C: Collection>(&mut self, key: Key<'_>) -> Result<Option<&C>, WrongType> {
        self.read(key).map(Entry::collection).transpose()
    }

    /// [Gets](Db::get) a collection.
    pub fn get_as<C: Collection>(&mut self, key: Key<'_>) -> Result<Option<&C>, WrongType> {
        self.get(key).map(Entry::collection).transpose()
    }

    /// Lets `change` work on a collection, which is empty if the key is missing. The key exists
    /// afterwards exactly if the collection has elements.
    pub fn edit<C: Collection, R>(
        &mut self,
        key: Key<'_>,
        change: impl FnOnce(&mut C, &mut Edit<'_>) -> R,
    ) -> Result<R, WrongType> {
        let mut edit = Edit { limits: &self.tuning.limits, event: None };
        let mut outcome = Err(WrongType);
        let mut emptied = None;
        if let Some(at) = self.find_and_touch(key) {
            let change = |entry: &mut Entry| {
                outcome = entry.collection_mut().map(|collection: &mut C| {
                    let outcome = change(collection, &mut edit);
                    emptied = (!collection.exists()).then_some(at);
                    outcome
                });
                edit.event.is_some()
            };
            self.apply(key, Change::Edit(at, change));
        } else {
            let mut collection = C::default();
            outcome = Ok(change(&mut collection, &mut edit));
            if collection.exists() {
                self.create(key, Entry::boxed(key.bytes, collection.into_value(), None));
            }
        }
        if let Some(event) = edit.event {
            self.notify(C::EVENTS, event, key.bytes);
        }
        if let Some(at) = emptied {
            self.apply(key, <Change>::Remove(at, Cause::Command));
            self.notify(Events::GENERIC, "del", key.bytes);
        }
        outcome
    }

    /// Makes a key hold `collection` and no deadline, whatever it held. One that may not
    /// [exist](Collection::exists) removes it.
    pub fn store<C: Collection>(&mut self, key: Key<'_>, collection: C, event: &'static str) {
        if collection.exists() {
            self.put(key, Entry::boxed(key.bytes, collection.into_value(), None));
            self.notify(C::EVENTS, event, key.bytes);
        } else {
            self.delete(key);
        }
    }
}
