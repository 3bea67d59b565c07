//! Changing a hash as it is at one moment.

use super::{Fields, Hash};
use crate::collections::Limits;
use crate::{Collection, Expiry, Timestamp};

/// A command's hold on a hash. A field that has expired is as good as missing.
pub struct Editor<'a> {
    pub(crate) hash: &'a mut Hash,
    pub(crate) limits: &'a Limits,
    /// A field whose deadline is before this has expired.
    pub(crate) cutoff: Timestamp,
    pub(crate) changes: &'a mut Changes,
}

/// What an [`Editor`] has done.
#[derive(Default)]
pub(crate) struct Changes {
    /// Whether the hash is any different.
    pub(crate) any: bool,
    /// The fields that had expired, and were written before a sweep came to them.
    pub(crate) overwritten: u64,
    /// The fields that were given a deadline in the past.
    pub(crate) backdated: u64,
    pub(crate) events: &'static [&'static str],
}

impl Editor<'_> {
    /// The fields as they are now.
    #[inline]
    pub fn fields(&self) -> Fields<'_> {
        Fields::new(self.hash, self.cutoff)
    }

    /// Whether it holds no field, not even one that has expired. Only a missing key starts so.
    pub fn is_empty(&self) -> bool {
        self.hash.len() == 0
    }

    /// Whether any field has a deadline. If so, a replica may not agree on which have expired.
    #[inline]
    pub fn has_deadlines(&self) -> bool {
        self.hash.first_deadline().is_some()
    }

    /// Writes a field, and returns whether it is new. A deadline is stored even if it has passed.
    #[inline]
    pub fn set(&mut self, field: &[u8], value: &[u8], expiry: Expiry) -> bool {
        let had_expired = self.fields().has_expired(field);
        let is_new = self.hash.values_mut().insert(field, value, self.limits);
        match expiry {
            Expiry::Keep if !had_expired => {}
            Expiry::Keep | Expiry::Never => self.hash.set_deadline(field, None),
            Expiry::At(deadline) => self.hash.set_deadline(field, Some(deadline)),
        }
        self.changes.any = true;
        self.changes.overwritten += u64::from(had_expired);
        is_new || had_expired
    }

    /// Changes the deadline of a field, which has to be among the [fields](Editor::fields).
    pub fn set_deadline(&mut self, field: &[u8], deadline: Option<Timestamp>) {
        self.hash.set_deadline(field, deadline);
        self.changes.any = true;
    }

    /// Returns whether the field was there.
    #[inline]
    pub fn remove(&mut self, field: &[u8]) -> bool {
        let existed = !self.fields().has_expired(field) && self.hash.remove(field);
        self.changes.any |= existed;
        existed
    }

    /// Counts a field as expired, since it was given a deadline in the past, and removes whatever
    /// the hash holds of that name.
    pub fn backdate(&mut self, field: &[u8]) {
        self.changes.any |= self.hash.remove(field);
        self.changes.backdated += 1;
    }

    /// Names the keyspace notifications to publish, in order.
    #[inline]
    pub fn announce(&mut self, events: &'static [&'static str]) {
        self.changes.events = events;
    }
}
