//! A map of strings, on the keyspace's own table: so it too grows without a pause, and can be scanned.
//! A clone shares the table, and a write to either copies only the segment that it changes.

use crate::table::{HashTable, Shared};
use crate::{Entry, Key};

#[derive(Clone, Default)]
pub(super) struct Dict {
    table: HashTable<Shared>,
    /// The total size of the entries.
    bytes: usize,
}

pub(super) type Pair<'a> = (&'a [u8], &'a [u8]);

fn pair(entry: &Entry) -> Pair<'_> {
    (entry.key(), entry.text().expect("a dict holds only strings").bytes)
}

impl Dict {
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn heap_size(&self) -> usize {
        self.bytes + self.table.size()
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.table.find(Key::new(key)).map(|(_, entry)| pair(entry).1)
    }

    /// Returns whether the key is new.
    pub(super) fn insert(&mut self, key: &[u8], value: &[u8]) -> bool {
        let key = Key::new(key);
        let Some((at, old)) = self.table.find(key) else {
            let entry = Entry::new(key.bytes, value, None);
            self.bytes += entry.size();
            self.table.insert(key.hash, entry);
            return true;
        };
        self.bytes -= old.size();
        let entry = self.table.get_mut(at);
        entry.assign(value, None);
        self.bytes += entry.size();
        false
    }

    /// Returns whether the key was there.
    pub(super) fn remove(&mut self, key: &[u8]) -> bool {
        let Some((at, _)) = self.table.find(Key::new(key)) else { return false };
        self.bytes -= self.table.remove(at).size();
        true
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        self.table.iter().map(pair)
    }

    /// Any pair, each about as likely as the others.
    pub(super) fn random(&self) -> Option<Pair<'_>> {
        self.table.random().map(pair)
    }

    /// Visits about `count` pairs from `cursor` on, and returns the next cursor. A walk from 0 to 0
    /// visits every pair that exists throughout it.
    pub(super) fn scan<'a>(
        &'a self,
        mut cursor: u64,
        mut count: usize,
        mut visit: impl FnMut(Pair<'a>),
    ) -> u64 {
        loop {
            let mut found = 0;
            cursor = self.table.scan(cursor, |entry| {
                found += 1;
                visit(pair(entry));
            });
            count = count.saturating_sub(found.max(1));
            if cursor == 0 || count == 0 {
                return cursor;
            }
        }
    }
}

impl<'a> FromIterator<Pair<'a>> for Dict {
    fn from_iter<I: IntoIterator<Item = Pair<'a>>>(pairs: I) -> Self {
        let mut dict = Self::default();
        pairs.into_iter().for_each(|(key, value)| _ = dict.insert(key, value));
        dict
    }
}
