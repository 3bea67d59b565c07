//! A consumer group: its cursor, its pending entries, and its consumers with the IDs of theirs.

use std::collections::BTreeMap;
use std::io::{self, Write};

use futures::io::AsyncBufRead;
use rdma_kv_store::Timestamp;
use rdma_kv_store::collections::stream::{Cursor, Delivery, Group, Id, Log, MAX_COUNT};

use super::{pack_id, read_id, unpack_id, write_id};
use crate::error::{Error, Result};
use crate::format::code;
use crate::sink::Sink;
use crate::source::Source;

pub(super) const DAMAGED: Error = Error::Damaged("a consumer group");

/// For the number of entries that a group has read.
const UNKNOWN: u64 = u64::MAX;

/// For the time at which a consumer was last active.
const NEVER: Timestamp = Timestamp(-1);

/// How many pending entries are gathered for one write.
const BATCH: usize = 512;

pub(super) async fn read<R: AsyncBufRead + Unpin>(
    source: &mut Source<R>,
    code: u8,
    log: &Log,
) -> Result<Group> {
    let last_id = read_id(source).await?;
    let read = match code {
        code::STREAM_1 => log.rank(last_id),
        _ => Some(source.length().await?).filter(|&read| read <= MAX_COUNT),
    };
    let (mut group, mut pending) = (Group::new(Cursor { last_id, read }), BTreeMap::new());
    for _ in 0..source.length().await? {
        let id = unpack_id(source.array().await?);
        let (time, count) = (read_time(source).await?, source.length().await?.min(MAX_COUNT));
        if pending.insert(id, (None, time, count)).is_some() {
            return Err(DAMAGED);
        }
    }
    for _ in 0..source.length().await? {
        let (consumer, true) = source.string(|name| group.enrol(name, NEVER)).await? else {
            return Err(DAMAGED);
        };
        let seen = read_time(source).await?;
        let active = if code == code::STREAM_3 { read_time(source).await? } else { seen };
        let active = Some(active).filter(|&time| time != NEVER);
        group.edit_consumer(consumer, |it| (it.seen, it.active) = (seen, active));
        for _ in 0..source.length().await? {
            match pending.get_mut(&unpack_id(source.array().await?)) {
                Some((owner @ None, ..)) => *owner = Some(consumer),
                _ => return Err(DAMAGED),
            }
        }
    }
    for (id, (owner, time, count)) in pending {
        group.deliver(id, Delivery { owner: owner.ok_or(DAMAGED)?, time, count });
    }
    Ok(group)
}

pub(super) fn write<W: Write>(sink: &mut Sink<W>, group: &Group) -> io::Result<()> {
    write_id(sink, group.cursor.last_id);
    sink.length(group.cursor.read.unwrap_or(UNKNOWN) as usize);
    sink.length(group.pending_count());
    write_each(sink, group.pending(Id::MIN), |sink, (id, delivery)| {
        sink.put(&pack_id(id));
        sink.put(&delivery.time.0.to_le_bytes());
        sink.length(delivery.count as usize);
    })?;
    sink.length(group.consumer_count());
    group.consumers().try_for_each(|consumer| {
        sink.string(consumer.name())?;
        sink.put(&consumer.seen.0.to_le_bytes());
        sink.put(&consumer.active.unwrap_or(NEVER).0.to_le_bytes());
        sink.length(consumer.pending_count());
        write_each(sink, consumer.pending(Id::MIN), |sink, id| sink.put(&pack_id(id)))
    })
}

/// A sink passes its bytes on only after a string, and these have none.
fn write_each<W: Write, T>(
    sink: &mut Sink<W>,
    items: impl Iterator<Item = T>,
    write: impl Fn(&mut Sink<W>, T),
) -> io::Result<()> {
    for (item, count) in items.zip(1_usize..) {
        write(sink, item);
        if count.is_multiple_of(BATCH) {
            sink.pass_on()?;
        }
    }
    Ok(())
}

async fn read_time<R: AsyncBufRead + Unpin>(source: &mut Source<R>) -> Result<Timestamp> {
    Ok(Timestamp(i64::from_le_bytes(source.array().await?)))
}
