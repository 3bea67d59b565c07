//! `XREADGROUP`.
//!
//! A stream's part of the reply is written before its group changes, so that no entry counts as
//! delivered by a reply that turns out too large.

use std::collections::HashSet;

use rdma_kv_store::collections::stream::{Group, Id, Log, Stream};
use rdma_kv_store::{Db, Key};

use super::delivery::{Counting, Recipient};
use super::errors::no_key_or_group;
use super::ids;
use super::read::{ReadOptions, items_after, sources};
use super::replies::{Streams, write_all, write_id, write_item};
use crate::buffer::Reply;
use crate::command::error::Manner;
use crate::command::{Args, Error, Result};

/// What is asked of one stream.
#[derive(Clone, Copy)]
enum Place {
    /// The entries that are new to the group.
    New,
    /// The consumer's pending entries, from this ID on.
    Pending(Id),
}

impl Place {
    fn parse(text: &[u8]) -> Result<Self> {
        match *text {
            [b'>'] => Ok(Self::New),
            [sign @ (b'$' | b'+')] => Err(Error::text(format!(
                "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the \
                 history of this consumer by specifying a proper ID, or use the > ID to get new \
                 messages. The {0} ID would just return an empty result set.",
                char::from(sign)
            ))),
            // To Valkey, the last possible ID is another way to write `>`.
            _ => Ok(ids::id(text)?.next().map_or(Self::New, Self::Pending)),
        }
    }
}

pub(super) fn xreadgroup(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let options = ReadOptions::parse(args)?;
    let (group, consumer) =
        options.reader.ok_or(Error::Fixed("ERR Missing GROUP option for XREADGROUP"))?;
    for (key, place) in sources(args) {
        db.read(key);
        find(db, key, group)?;
        Place::parse(place)?;
    }
    require_few_repeats(args, group.len() + consumer.len())?;
    let mut streams = Streams::start(reply);
    for (key, place) in sources(args) {
        let (place, (log, found), mut ids) =
            (Place::parse(place)?, find(db, key, group)?, Vec::new());
        let written = match place {
            Place::New => items_after(log, found.cursor.last_id).map_or(Ok(()), |items| {
                let items = items.take(options.count).inspect(|item| ids.push(item.id));
                streams.add(key.bytes, reply, |reply| write_all(items, reply, write_item))
            }),
            Place::Pending(start) => {
                let own = found
                    .find(consumer)
                    .into_iter()
                    .flat_map(|it| found.consumer(it).pending(start));
                let write = |id, reply: &mut Reply| ids.extend(write_pending(log, id, reply));
                streams
                    .add(key.bytes, reply, |reply| write_all(own.take(options.count), reply, write))
            }
        };
        // What the earlier streams have delivered has to reach the client.
        if written.is_err() && streams.len > 0 {
            break;
        }
        written?;

        let is_new = matches!(place, Place::New);
        let counting = if is_new { Counting::Set(1) } else { Counting::Increment };
        let recipient =
            Recipient { key, group, consumer, time: db.now(), counting, activates: is_new };
        recipient.receive(db, |handover| {
            for id in ids {
                if is_new {
                    handover.log.advance(&mut handover.group.cursor, id);
                }
                if options.awaits_ack || !is_new {
                    handover.give(id);
                }
            }
        })?;
    }
    options.finish(streams, Manner::Needs(lost), reply)
}

/// Replicas are sent the names of the group and the consumer each time that a stream is listed. A
/// stream stores those names too, but only once.
fn require_few_repeats(args: Args<'_>, names: usize) -> Result {
    const MOST_BYTES: usize = 16 << 20;
    if args.keys().len().saturating_mul(names) > MOST_BYTES {
        let distinct = HashSet::<_>::from_iter(args.keys().map(|key| key.bytes)).len();
        if (args.keys().len() - distinct).saturating_mul(names) > MOST_BYTES {
            return Err(Error::Fixed(
                "ERR the same stream is listed too often for names this long",
            ));
        }
    }
    Ok(())
}

fn find<'a>(db: &'a Db<'_>, key: Key<'_>, group: &[u8]) -> Result<(&'a Log, &'a Group)> {
    let stream = db.view(key).map(|entry| entry.collection::<Stream>()).transpose()?;
    let found = stream.and_then(|stream| Some((stream.log(), stream.group(group)?)));
    found.ok_or_else(|| missing(key.bytes, group))
}

/// Returns the ID if the stream still has that entry.
fn write_pending(log: &Log, id: Id, reply: &mut Reply) -> Option<Id> {
    let Some(item) = log.get(id) else {
        reply.array(2);
        write_id(id, reply);
        reply.null_array();
        return None;
    };
    write_item(item, reply);
    Some(id)
}

fn lost(args: Args<'_>, key: &[u8]) -> Error {
    let reader = ReadOptions::parse(args).ok().and_then(|options| options.reader);
    missing(key, reader.unwrap_or_default().0)
}

fn missing(key: &[u8], group: &[u8]) -> Error {
    no_key_or_group(key, group, " in XREADGROUP with GROUP option")
}
