//! The entries of a stream, in nodes.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Disorder, Id, Item, Map, Naming, Node, Weigh, Word};
use crate::collections::Limits;
use crate::reclaim;

/// Counts of entries and of deliveries stop here, since commands and replies have signed integers.
pub const MAX_COUNT: u64 = i64::MAX as u64;

/// A node is searched from one end and edited in place, so it has a bound whatever the settings say.
pub(super) const MAX_NODE_BYTES: usize = 64 << 10;

/// The entries of a stream, in the order of their IDs.
#[derive(Clone, Default)]
pub struct Log {
    /// By their bases.
    pub(super) nodes: Map<Id, Arc<Node>>,
    pub(super) len: usize,
    pub(super) tally: Tally,
}

/// What a log remembers of all the entries that it ever had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// A new entry's ID has to be above this.
    pub last_id: Id,
    /// How many have been added.
    pub added: u64,
    /// The highest ID that has been removed other than by trimming, or [`Id::MIN`].
    pub max_deleted: Id,
}

impl Log {
    /// The number of its entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// What it remembers.
    pub fn tally(&self) -> Tally {
        self.tally
    }

    /// Fails if an entry is above the new last ID.
    pub fn set_tally(&mut self, tally: Tally) -> Result<(), Disorder> {
        if self.last().is_some_and(|last| last.id > tally.last_id) {
            return Err(Disorder);
        }
        self.tally = Tally { added: tally.added.min(MAX_COUNT), ..tally };
        Ok(())
    }

    /// The number of its nodes.
    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// Its nodes, oldest first.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().map(|(_, node)| &**node)
    }

    /// The oldest entry.
    pub fn first(&self) -> Option<Item<'_>> {
        self.nodes.first()?.1.items().next()
    }

    /// The ID of the oldest entry, or [`Id::MIN`].
    pub fn first_id(&self) -> Id {
        self.first().map_or(Id::MIN, |first| first.id)
    }

    /// The newest entry.
    pub fn last(&self) -> Option<Item<'_>> {
        self.nodes.last()?.1.items().next_back()
    }

    /// The entry with this ID.
    pub fn get(&self, id: Id) -> Option<Item<'_>> {
        self.node_for(id)?.items().find(|item| item.id >= id).filter(|item| item.id == id)
    }

    /// The entries in a range, oldest first.
    #[inline]
    pub fn range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Item<'_>> {
        let (start, end) = ids.into_inner();
        let nodes = self.nodes.up_from(self.node_for(start).map_or(start, |node| node.base));
        let items = nodes.flat_map(|(_, node)| node.items());
        items.skip_while(move |item| item.id < start).take_while(move |item| item.id <= end)
    }

    /// The entries in a range, newest first.
    #[inline]
    pub fn range_back(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Item<'_>> {
        let (start, end) = ids.into_inner();
        let items = self.nodes.down_from(end).flat_map(|(_, node)| node.items().rev());
        items.skip_while(move |item| item.id > end).take_while(move |item| item.id >= start)
    }

    /// Adds an entry, whose `fields` are each name and then its value. Fails unless `id` is above
    /// the last ID.
    pub fn push<'a>(
        &mut self,
        id: Id,
        fields: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        limits: &Limits,
    ) -> Result<(), Disorder> {
        if id <= self.tally.last_id {
            return Err(Disorder);
        }
        let size = fields.clone().map(|word| word.len() + 1).sum();
        let names = fields.clone().step_by(2).map(Word::new);
        let values = fields.clone().skip(1).step_by(2).map(Word::new);
        match self.nodes.last().map(|(base, node)| (*base, has_room(node, size, limits))) {
            Some((base, true)) => {
                self.nodes.update(&base, |node| match Arc::make_mut(node) {
                    node if node.has_names(names) => node.push(id, Naming::Shared, values),
                    node => node.push(id, Naming::Own(fields.len() / 2), fields.map(Word::new)),
                });
            }
            full => {
                if let Some((base, _)) = full {
                    self.nodes.update(&base, |node| Arc::get_mut(node).map(Node::shrink));
                }
                let mut node = Node::new(id, names);
                node.push(id, Naming::Shared, values);
                self.nodes.insert(id, node.into());
            }
        }
        self.len += 1;
        self.tally.last_id = id;
        self.tally.added = MAX_COUNT.min(self.tally.added + 1);
        Ok(())
    }

    /// Returns whether there was such an entry.
    pub fn remove(&mut self, id: Id) -> bool {
        let Some(node) = self.node_for(id) else { return false };
        let Some(position) = node.items().position(|item| item.id == id) else { return false };
        let base = node.base;
        if node.len() == 1 {
            let bytes = node.weight();
            reclaim::dispose(self.nodes.remove(&base), bytes);
        } else {
            self.nodes.update(&base, |node| Arc::make_mut(node).remove(position..position + 1));
        }
        self.len -= 1;
        self.tally.max_deleted = self.tally.max_deleted.max(id);
        true
    }

    /// The only node that could have this ID.
    fn node_for(&self, id: Id) -> Option<&Node> {
        self.nodes.down_from(id).next().map(|(_, node)| &**node)
    }
}

impl Weigh for Log {
    fn weight(&self) -> usize {
        self.nodes.weight()
    }
}

fn has_room(node: &Node, size: usize, limits: &Limits) -> bool {
    let limit = |setting: usize| if setting == 0 { usize::MAX } else { setting };
    let (names, entries) = node.size();
    node.added < limit(limits.stream_entries)
        && names + entries + size < limit(limits.stream_bytes).min(MAX_NODE_BYTES)
}
