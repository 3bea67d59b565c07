//! The scripts that a server knows by their digests.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::sync::Arc;

use rdma_kv_lua::{Digest, Script};

/// The most scripts to keep that only `EVAL` has sent, as in Valkey.
const MAX_RECENT: usize = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tenure {
    /// While it is among the most recently used.
    Recent,
    UntilFlushed,
}

#[derive(Default)]
pub(crate) struct Cache {
    entries: HashMap<Digest, Entry>,
    /// The scripts that may be evicted, by their last use.
    recent: BTreeMap<u64, Digest>,
    uses: u64,
    pub(crate) evictions: u64,
}

struct Entry {
    script: Arc<Script>,
    /// Its key in `recent`.
    last_use: Option<u64>,
}

impl Cache {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn peek(&self, digest: &Digest) -> Option<&Arc<Script>> {
        self.entries.get(digest).map(|entry| &entry.script)
    }

    /// Counts as a use.
    pub(crate) fn get(&mut self, digest: &Digest) -> Option<Arc<Script>> {
        let entry = self.entries.get_mut(digest)?;
        if let Some(last_use) = entry.last_use.as_mut().filter(|last| **last != self.uses) {
            self.uses += 1;
            self.recent.remove(&mem::replace(last_use, self.uses));
            self.recent.insert(self.uses, *digest);
        }
        Some(entry.script.clone())
    }

    /// Never shortens the tenure of a script that is already here.
    pub(crate) fn insert(&mut self, script: Arc<Script>, tenure: Tenure) {
        let digest = script.digest;
        if let Some(entry) = self.entries.get_mut(&digest) {
            if let Some(last_use) = entry.last_use.take_if(|_| tenure == Tenure::UntilFlushed) {
                self.recent.remove(&last_use);
            }
            return;
        }
        self.uses += 1;
        let last_use = (tenure == Tenure::Recent).then_some(self.uses);
        self.entries.insert(digest, Entry { script, last_use });
        self.recent.extend(last_use.map(|last_use| (last_use, digest)));
        if self.recent.len() > MAX_RECENT
            && let Some((_, oldest)) = self.recent.pop_first()
        {
            self.entries.remove(&oldest);
            self.evictions += 1;
        }
    }

    pub(crate) fn clear(&mut self) {
        *self = Self { evictions: self.evictions, ..Self::default() };
    }
}
