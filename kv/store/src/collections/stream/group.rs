//! A consumer group: its consumers, and the entries that they have yet to acknowledge.

use std::sync::Arc;

use super::{Cursor, Id, Label, Map, Weigh};
use crate::Timestamp;

/// Readers that share out the entries of a stream.
///
/// Each pending entry is listed twice: here with its [`Delivery`], and by the consumer that owns it.
#[derive(Clone, Default)]
pub struct Group {
    /// How far it has read.
    pub cursor: Cursor,
    pending: Map<Id, Delivery>,
    names: Map<Label, ConsumerId>,
    consumers: Map<ConsumerId, Arc<Consumer>>,
}

/// Stands for a consumer's name, which may be long, within its group and until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConsumerId(u64);

/// A member of a group.
#[derive(Clone)]
pub struct Consumer {
    name: Label,
    /// When it last asked for entries.
    pub seen: Timestamp,
    /// When it last got any.
    pub active: Option<Timestamp>,
    pending: Map<Id, ()>,
}

/// What is known of an entry that has not been acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// Who has it.
    pub owner: ConsumerId,
    /// When it was last delivered.
    pub time: Timestamp,
    /// How often it has been.
    pub count: u64,
}

impl Group {
    /// One with no consumers.
    pub fn new(cursor: Cursor) -> Self {
        Self { cursor, ..Self::default() }
    }

    /// The number of its consumers.
    pub fn consumer_count(&self) -> usize {
        self.names.len()
    }

    /// Its consumers, in the order of their names.
    pub fn consumers(&self) -> impl Iterator<Item = &Consumer> {
        self.names.iter().map(|&(_, id)| self.consumer(id))
    }

    /// The consumer with this name.
    pub fn find(&self, name: &[u8]) -> Option<ConsumerId> {
        self.names.get(name).copied()
    }

    /// One of its consumers.
    pub fn consumer(&self, id: ConsumerId) -> &Consumer {
        self.consumers.get(&id).expect("the consumer is in this group")
    }

    /// Changes one of its consumers.
    pub fn edit_consumer(&mut self, id: ConsumerId, change: impl FnOnce(&mut Consumer)) {
        self.consumers.update(&id, |consumer| change(Arc::make_mut(consumer)));
    }

    /// The consumer with this name, and whether it had to be added.
    pub fn enrol(&mut self, name: &[u8], now: Timestamp) -> (ConsumerId, bool) {
        if let Some(id) = self.find(name) {
            return (id, false);
        }
        let id = ConsumerId(self.consumers.last().map_or(0, |(last, _)| last.0 + 1));
        let consumer =
            Consumer { name: name.into(), seen: now, active: None, pending: Map::default() };
        self.names.insert(consumer.name.clone(), id);
        self.consumers.insert(id, consumer.into());
        (id, true)
    }

    /// Removes a consumer with its pending entries, and returns how many it had.
    pub fn dismiss(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(&self.names.remove(name)?)?;
        consumer.pending.iter().for_each(|(id, ())| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    /// The number of its pending entries.
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The lowest and the highest of their IDs.
    pub fn pending_span(&self) -> Option<(Id, Id)> {
        Some((self.pending.first()?.0, self.pending.last()?.0))
    }

    /// Its pending entries, from `start` on.
    pub fn pending(&self, start: Id) -> impl Iterator<Item = (Id, Delivery)> {
        self.pending.up_from(start).copied()
    }

    /// Those of one of its consumers.
    pub fn pending_of(
        &self,
        consumer: &Consumer,
        start: Id,
    ) -> impl Iterator<Item = (Id, Delivery)> {
        consumer.pending(start).filter_map(|id| Some((id, self.delivery(id)?)))
    }

    /// `None` unless the entry is pending.
    pub fn delivery(&self, id: Id) -> Option<Delivery> {
        self.pending.get(&id).copied()
    }

    /// Makes an entry pending, whoever had it before.
    pub fn deliver(&mut self, id: Id, delivery: Delivery) {
        let previous = self.pending.insert(id, delivery).map(|it| it.owner);
        if previous != Some(delivery.owner) {
            previous.inspect(|&owner| self.edit_consumer(owner, |it| _ = it.pending.remove(&id)));
            self.edit_consumer(delivery.owner, |it| _ = it.pending.insert(id, ()));
        }
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        let Some(Delivery { owner, .. }) = self.pending.remove(&id) else { return false };
        self.edit_consumer(owner, |it| _ = it.pending.remove(&id));
        true
    }
}

impl Consumer {
    /// Its name.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// The number of its pending entries.
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// Their IDs, from `start` on.
    pub fn pending(&self, start: Id) -> impl Iterator<Item = Id> {
        self.pending.up_from(start).map(|&(id, ())| id)
    }
}

impl Delivery {
    /// The milliseconds since it was delivered, or 0 if the clock has been set back.
    pub fn idle(self, now: Timestamp) -> i64 {
        now.0.saturating_sub(self.time.0).max(0)
    }
}

impl Weigh for Group {
    fn weight(&self) -> usize {
        self.pending.weight() + self.names.weight() + self.consumers.weight()
    }
}

impl Weigh for Consumer {
    /// The group counts its name.
    fn weight(&self) -> usize {
        self.pending.weight()
    }
}

impl Weigh for ConsumerId {}

impl Weigh for Delivery {}
