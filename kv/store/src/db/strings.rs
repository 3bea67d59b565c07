//! Reading and writing strings.

use super::write::Change;
use super::{Db, Expiry};
use crate::{Blob, Entry, Key, MIN_REGISTERED, Text, WrongType};

impl Db<'_> {
    /// [Reads](Db::read) a string.
    #[inline(always)]
    pub fn read_text(&mut self, key: Key<'_>) -> Result<Option<Text<'_>>, WrongType> {
        self.read(key).map(Entry::text).transpose()
    }

    /// [Reads](Db::read) a string, where a missing key is an empty one.
    pub fn read_bytes(&mut self, key: Key<'_>) -> Result<&[u8], WrongType> {
        Ok(self.read_text(key)?.map_or(&[], |text| text.bytes))
    }

    /// [Gets](Db::get) a string.
    pub fn get_bytes(&mut self, key: Key<'_>) -> Result<Option<&[u8]>, WrongType> {
        self.get(key).map(|entry| Ok(entry.text()?.bytes)).transpose()
    }

    /// Makes a key hold a string, whatever it held. Returns `false` if `expiry` has removed it instead.
    #[inline(always)]
    pub fn set(&mut self, key: Key<'_>, value: &[u8], expiry: Expiry) -> bool {
        let deadline = match expiry {
            Expiry::At(deadline) if self.is_past(deadline) => {
                self.backdate(key);
                return false;
            }
            Expiry::At(deadline) => Some(deadline),
            Expiry::Keep | Expiry::Never => None,
        };
        if value.len() >= MIN_REGISTERED
            && let Some(blob) = Blob::among(self.incoming, value)
        {
            let deadline = if expiry == Expiry::Keep {
                self.get(key).and_then(Entry::deadline)
            } else {
                deadline
            };
            self.put(key, Entry::of_blob(key.bytes, blob.clone(), deadline));
            return true;
        }
        let assign = |entry: &mut Entry| {
            entry.assign(value, if expiry == Expiry::Keep { entry.deadline() } else { deadline });
            true
        };
        match self.find_and_touch(key) {
            Some(at) => self.apply(key, Change::Edit(at, assign)),
            None => self.create(key, Entry::new(key.bytes, value, deadline)),
        }
        true
    }

    /// Changes a string in place, after creating it or padding it with zeros to at least `len` bytes.
    /// `edit` returns whether it has changed anything, and this whether either has.
    pub fn edit_text(
        &mut self,
        key: Key<'_>,
        len: usize,
        edit: impl FnOnce(&mut [u8]) -> bool,
    ) -> Result<bool, WrongType> {
        let Some(at) = self.find_and_touch(key) else {
            let mut entry = Entry::new(key.bytes, &[], None);
            edit(entry.text_mut(len)?);
            self.create(key, entry);
            return Ok(true);
        };
        let mut changed = self.shard(key.hash.stripe()).get(at).text()?.bytes.len() < len;
        let edit = |entry: &mut Entry| {
            changed |= entry.text_mut(len).is_ok_and(edit);
            changed
        };
        self.apply(key, Change::Edit(at, edit));
        Ok(changed)
    }
}
