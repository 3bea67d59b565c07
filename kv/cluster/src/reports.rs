//! Which primaries have said that they cannot reach which nodes.

use std::collections::BTreeMap;

use crate::Millis;
use crate::limits::MAX_REPORTS;
use crate::topology::Key;

/// When each report was last made, by its subject and then its reporter.
#[derive(Debug, Default)]
pub(crate) struct Reports(BTreeMap<(Key, Key), Millis>);

impl Reports {
    /// Records a report, and tells whether it adds to those made at or after `valid_from`.
    pub(crate) fn add(
        &mut self,
        subject: Key,
        reporter: Key,
        now: Millis,
        valid_from: Millis,
    ) -> bool {
        let room = self.0.len() < MAX_REPORTS || self.0.contains_key(&(subject, reporter));
        room && self.0.insert((subject, reporter), now).is_none_or(|made| made < valid_from)
    }

    pub(crate) fn withdraw(&mut self, subject: Key, reporter: Key) {
        self.0.remove(&(subject, reporter));
    }

    pub(crate) fn reporters(&self, subject: Key, valid_from: Millis) -> impl Iterator<Item = Key> {
        let about = self.0.range((subject, Key::MIN)..=(subject, Key::MAX));
        about.filter(move |(_, made)| **made >= valid_from).map(|((_, reporter), _)| *reporter)
    }

    pub(crate) fn expire(&mut self, valid_from: Millis) {
        self.0.retain(|_, made| *made >= valid_from);
    }

    /// Drops the reports by a node and about it.
    pub(crate) fn forget(&mut self, node: Key) {
        self.0.retain(|(subject, reporter), _| *subject != node && *reporter != node);
    }
}
