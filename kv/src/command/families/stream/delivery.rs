//! Giving entries to a consumer, which `XREADGROUP`, `XCLAIM` and `XAUTOCLAIM` all do.
//!
//! What they choose depends on the clock, so replicas are told of the outcome.

use rdma_kv_store::collections::stream::{
    Changed, ConsumerId, Cursor, Delivery, Group, Id, Log, MAX_COUNT,
};
use rdma_kv_store::{Db, Events, Key, Timestamp};

use super::errors::no_key_or_group;
use crate::command::Result;

/// The most IDs in one command to replicas.
const MAX_RECORDED: usize = 1 << 16;

/// Who gets entries, and on what terms.
#[derive(Clone, Copy)]
pub(super) struct Recipient<'a> {
    pub(super) key: Key<'a>,
    pub(super) group: &'a [u8],
    pub(super) consumer: &'a [u8],
    /// When they count as delivered.
    pub(super) time: Timestamp,
    pub(super) counting: Counting,
    /// Whether to get any makes the consumer active.
    pub(super) activates: bool,
}

/// What becomes of an entry's count of deliveries.
#[derive(Clone, Copy)]
pub(super) enum Counting {
    Keep,
    Increment,
    Set(u64),
}

/// A group that is giving entries to one of its consumers.
pub(super) struct Handover<'a> {
    pub(super) group: &'a mut Group,
    pub(super) log: &'a Log,
    recipient: Recipient<'a>,
    consumer: ConsumerId,
    receipt: Receipt,
}

/// What a handover has done.
#[derive(Default)]
pub(super) struct Receipt {
    pub(super) given: Vec<Id>,
    /// Entries that were pending, though the stream no longer has them.
    pub(super) dropped: Vec<Id>,
    is_new_consumer: bool,
    /// The group's cursor, if it has moved.
    cursor: Option<Cursor>,
}

impl Handover<'_> {
    /// Makes an entry pending for the consumer.
    pub(super) fn give(&mut self, id: Id) {
        let before = || self.group.delivery(id).map_or(1, |delivery| delivery.count);
        let count = match self.recipient.counting {
            Counting::Keep => before(),
            Counting::Increment => MAX_COUNT.min(before() + 1),
            Counting::Set(count) => count,
        };
        self.group.deliver(id, Delivery { owner: self.consumer, time: self.recipient.time, count });
        self.receipt.given.push(id);
    }

    /// Returns whether the stream lacks this entry, which is then no longer pending.
    pub(super) fn drop_if_gone(&mut self, id: Id) -> bool {
        let is_gone = self.log.get(id).is_none();
        if is_gone && self.group.acknowledge(id) {
            self.receipt.dropped.push(id);
        }
        is_gone
    }
}

impl Recipient<'_> {
    /// Adds the consumer if it is new, lets `choose` give it entries, and tells replicas.
    pub(super) fn receive(
        self,
        db: &mut Db<'_>,
        choose: impl FnOnce(&mut Handover<'_>),
    ) -> Result<Receipt> {
        let (now, missing) = (db.now(), || no_key_or_group(self.key.bytes, self.group, ""));
        let hand_over = |group: &mut Group, log: &Log| {
            let (cursor, (consumer, is_new_consumer)) =
                (group.cursor, group.enrol(self.consumer, now));
            let receipt = Receipt { is_new_consumer, ..Receipt::default() };
            let mut handover = Handover { group, log, recipient: self, consumer, receipt };
            choose(&mut handover);
            let Handover { group, receipt, .. } = handover;
            let active = (self.activates && !receipt.given.is_empty()).then_some(now);
            group.edit_consumer(consumer, |it| (it.seen, it.active) = (now, active.or(it.active)));
            Receipt { cursor: Some(group.cursor).filter(|&it| it != cursor), ..receipt }
        };
        let receipt = db.edit_stream(self.key, |stream| {
            let receipt = stream.edit_group(self.group, hand_over).ok_or_else(missing)?;
            let changed = receipt.changed();
            Result::Ok((receipt, changed))
        })?;
        let receipt = receipt.ok_or_else(missing)?;
        if receipt.is_new_consumer {
            db.notify(Events::STREAM, "xgroup-createconsumer", self.key.bytes);
        }
        if db.is_journaled() {
            self.record(db, &receipt);
        }
        Ok(receipt)
    }

    fn record(self, db: &mut Db<'_>, receipt: &Receipt) {
        let Self { key: Key { bytes: key, .. }, group, consumer, .. } = self;
        let [mut time, mut number] = [itoa::Buffer::new(); 2];
        if receipt.is_new_consumer {
            db.record(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]);
        }
        let mut terms = vec![&b"FORCE"[..], b"TIME", time.format(self.time.0).as_bytes()];
        match self.counting {
            Counting::Keep => terms.push(b"JUSTID"),
            Counting::Increment => {}
            Counting::Set(count) => {
                terms.extend([&b"JUSTID"[..], b"RETRYCOUNT", number.format(count).as_bytes()]);
            }
        }
        record_ids(db, &[b"XCLAIM", key, group, consumer, b"0"], &receipt.given, &terms);
        record_ids(db, &[b"XACK", key, group], &receipt.dropped, &[]);
        if let Some(Cursor { last_id, read }) = receipt.cursor {
            let read = number.format(read.map_or(-1, u64::cast_signed)).as_bytes();
            db.record(&[b"XGROUP", b"SETID", key, group, &last_id.text(), b"ENTRIESREAD", read]);
        }
    }
}

impl Receipt {
    fn changed(&self) -> Changed {
        let has_ids = !self.given.is_empty() || !self.dropped.is_empty();
        if has_ids || self.is_new_consumer || self.cursor.is_some() {
            Changed::Bookkeeping
        } else {
            Changed::Nothing
        }
    }
}

/// A command for each ID would repeat the names, which may be long.
fn record_ids(db: &mut Db<'_>, before: &[&[u8]], ids: &[Id], after: &[&[u8]]) {
    for ids in ids.chunks(MAX_RECORDED) {
        let texts = Vec::from_iter(ids.iter().map(|id| id.text()));
        let ids = Vec::from_iter(texts.iter().map(|text| &**text));
        db.record(&[before, &ids, after].concat());
    }
}
