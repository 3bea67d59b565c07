//! Writing streams.

use super::Db;
use super::write::Change;
use crate::collections::stream::{Changed, Stream};
use crate::{Entry, Key, WrongType};

impl Db<'_> {
    /// Lets `change` work on a stream, if the key exists. If `change` fails, it has changed nothing.
    ///
    /// The caller publishes the notifications, of which one edit can cause several.
    pub fn edit_stream<T, E: From<WrongType>>(
        &mut self,
        key: Key<'_>,
        change: impl FnOnce(&mut Stream) -> Result<(T, Changed), E>,
    ) -> Result<Option<T>, E> {
        let Some(at) = self.find_and_touch(key) else { return Ok(None) };
        let mut outcome = None;
        let edit = |entry: &mut Entry| {
            let result = entry.collection_mut().map_err(E::from).and_then(change);
            matches!(outcome.insert(result), Ok((_, Changed::Entries)))
        };
        self.apply(key, Change::Edit(at, edit));
        let Some((value, changed)) = outcome.transpose()? else { return Ok(None) };
        if matches!(changed, Changed::Bookkeeping | Changed::GroupRemoved) {
            self.guards.get(key.hash.stripe()).counters.changes += 1;
            self.changes += 1;
        }
        if changed == Changed::GroupRemoved {
            self.mark_ready(key);
        }
        Ok(Some(value))
    }
}
