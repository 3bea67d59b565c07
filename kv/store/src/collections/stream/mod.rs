//! Streams: a [`Log`] of entries, and the [`Group`]s that read it.
//!
//! Everything that can grow is kept in a `Map`, whose parts a clone shares.

mod group;
mod id;
mod loading;
mod log;
mod map;
mod node;
mod progress;
#[cfg(test)]
mod tests;
mod trim;
mod word;

use std::sync::Arc;

pub use self::group::{Consumer, ConsumerId, Delivery, Group};
pub use self::id::{Id, IdText};
pub use self::loading::{Disorder, Loading};
pub use self::log::{Log, MAX_COUNT, Tally};
use self::map::{Label, Map, Weigh};
pub use self::node::{Item, Naming, Node};
pub use self::progress::Cursor;
pub use self::trim::{Goal, Trim};
pub use self::word::Word;
use crate::{Collection, reclaim};

/// A log of entries, with its consumer groups. Unlike other collections, it may be empty.
#[derive(Clone, Default)]
pub struct Stream {
    log: Arc<Log>,
    groups: Option<Arc<Map<Label, Arc<Group>>>>,
}

/// What an [edit](crate::Db::edit_stream) has changed, which decides who is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Changed {
    /// Nothing that is worth saving or replicating.
    Nothing,
    /// Groups or counters. As in Valkey, clients that watch or cache the key are not told.
    Bookkeeping,
    /// Likewise, but clients that are blocked on the key have to look again.
    GroupRemoved,
    /// The entries. Everybody is told.
    Entries,
}

impl Stream {
    /// Its entries.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Its entries, to change them.
    pub fn log_mut(&mut self) -> &mut Log {
        Arc::make_mut(&mut self.log)
    }

    /// The number of its groups.
    pub fn group_count(&self) -> usize {
        self.groups.as_ref().map_or(0, |groups| groups.len())
    }

    /// Its groups, in the order of their names.
    pub fn groups(&self) -> impl Iterator<Item = (&[u8], &Group)> {
        self.groups.iter().flat_map(|groups| groups.iter()).map(|(name, group)| (&**name, &**group))
    }

    /// The group with this name.
    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.as_ref()?.get(name).map(|group| &**group)
    }

    /// Returns whether the name was free.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_free = self.group(name).is_none();
        if is_free {
            Arc::make_mut(self.groups.get_or_insert_default()).insert(name.into(), group.into());
        }
        is_free
    }

    /// Returns whether there was such a group.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let removed = self.groups.as_mut().and_then(|groups| Arc::make_mut(groups).remove(name));
        let Some(group) = removed else { return false };
        let bytes = group.weight();
        reclaim::dispose(group, bytes);
        self.groups.take_if(|groups| groups.len() == 0);
        true
    }

    /// Lets `change` work on a group, if there is one with this name.
    pub fn edit_group<R>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut Group, &Log) -> R,
    ) -> Option<R> {
        Arc::make_mut(self.groups.as_mut()?)
            .update(name, |group| change(Arc::make_mut(group), &self.log))
    }
}

impl Collection for Stream {
    fn len(&self) -> usize {
        self.log.len()
    }

    fn exists(&self) -> bool {
        true
    }

    fn heap_size(&self) -> usize {
        self.log.weight() + self.groups.as_ref().map_or(0, Weigh::weight)
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }
}
