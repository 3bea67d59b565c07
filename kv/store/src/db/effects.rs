//! What a command tells replicas and the append-only file: itself, or if that could come out
//! differently there, its effects.

use super::Db;
use crate::Recipients;

impl Db<'_> {
    /// Whether its writes are recorded.
    #[inline]
    pub fn is_journaled(&self) -> bool {
        let journal = &self.store.journal;
        (journal.is_on() || journal.ledger.is_open()) && !self.replays
    }

    /// Runs a command. If it changes anything and [records](Db::record) nothing, `words` are recorded.
    #[inline(always)]
    pub fn run<'w, R>(
        &mut self,
        words: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
        command: impl FnOnce(&mut Self) -> R,
    ) -> R {
        let changes = self.changes;
        self.has_recorded = false;
        let outcome = command(self);
        if self.changes > changes && self.is_journaled() && !self.has_recorded {
            self.add_effect(self.recipients, words);
        }
        outcome
    }

    /// Has replicas run `words` in place of the present command. Call it after the write, which may
    /// have found its key expired and recorded that.
    #[inline]
    pub fn record(&mut self, words: &[&[u8]]) {
        if self.is_journaled() {
            self.has_recorded = true;
            self.add_effect(self.recipients, words.iter().copied());
        }
    }

    /// Has replicas run a command that changes no data, and so is nothing for the disk.
    pub fn relay(&mut self, words: &[&[u8]]) {
        if self.store.journal.is_on() && self.recipients.replicas {
            self.add_effect(Recipients::REPLICAS, words.iter().copied());
        }
    }

    /// Has the append-only file get one of a primary's writes. Replicas get its very bytes instead.
    pub fn transcribe<'w>(&mut self, words: impl ExactSizeIterator<Item = &'w [u8]> + Clone) {
        if self.store.journal.ledger.is_open() {
            self.add_effect(Recipients::LEDGER, words);
        }
    }

    /// Counts a change to something other than a key, so that it is saved and replicated. Every
    /// stripe is locked.
    pub(crate) fn count_keyless_change(&mut self) {
        // Any stripe's count will do. The `save` rules go by their sum.
        self.guards.get(0).counters.changes += 1;
        self.changes += 1;
    }

    /// Has replicas run `words` before the present command, even if that is not replicated itself.
    pub(super) fn record_aside(&mut self, words: &[&[u8]]) {
        self.add_effect(Recipients::ALL, words.iter().copied());
    }

    #[inline]
    fn add_effect<'w>(
        &mut self,
        to: Recipients,
        words: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
    ) {
        self.effects.get_or_insert_default().add(to, self.index, words, self.incoming);
    }
}

impl Drop for Db<'_> {
    /// The stripes are still locked, or the gate is still closed.
    #[inline]
    fn drop(&mut self) {
        if let Some(effects) = &*self.effects {
            self.store.journal.commit(effects);
        }
    }
}
