//! What a command tells replicas: itself, or if that could come out differently there, its effects.

use super::Db;

impl Db<'_> {
    /// Whether its writes are recorded for replicas.
    #[inline]
    pub fn is_journaled(&self) -> bool {
        self.store.journal.is_on() && !self.replays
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
        if self.is_journaled()
            && self.changes > changes
            && !self.has_recorded
            && !self.is_unreplicated
        {
            self.effects.get_or_insert_default().add(self.index, words, self.incoming);
        }
        outcome
    }

    /// Has replicas run `words` in place of the present command. Call it after the write, which may
    /// have found its key expired and recorded that.
    #[inline]
    pub fn record(&mut self, words: &[&[u8]]) {
        if self.is_journaled() && !self.is_unreplicated {
            self.has_recorded = true;
            self.record_aside(words);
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
        self.effects.get_or_insert_default().add(self.index, words.iter().copied(), self.incoming);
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
