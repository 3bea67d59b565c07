//! `XINFO`.

use rdma_kv_store::collections::stream::{Consumer, Cursor, Group, Id, Log, Stream};
use rdma_kv_store::{Db, Timestamp};

use super::errors::no_group;
use super::read::count_or_all;
use super::replies::{write_all, write_id, write_item};
use crate::buffer::Reply;
use crate::command::args::integer;
use crate::command::{Args, Error, Result};

/// How much of each list `FULL` gives, unless it has a `COUNT`.
const USUAL_COUNT: usize = 10;

fn require_stream<'a>(db: &'a mut Db<'_>, args: Args<'_>) -> Result<&'a Stream> {
    db.read_as(args.key())?.ok_or(Error::NO_SUCH_KEY)
}

pub(super) fn stream(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let stream = require_stream(db, args)?;
    let is = |at: usize, keyword: &[u8]| args[at].eq_ignore_ascii_case(keyword);
    let count = match args.len() {
        3 => return write_brief(stream, reply),
        4 if is(3, b"full") => USUAL_COUNT,
        6 if is(3, b"full") && is(4, b"count") => match integer(&args[5])? {
            ..0 => USUAL_COUNT,
            count => count_or_all(count),
        },
        _ => return Err(Error::misuse(args)),
    };
    let log = stream.log();
    reply.map(9);
    write_counters(log, reply);
    write_all(log.range(Id::MIN..=Id::MAX).take(count), reply.field("entries"), write_item)?;
    reply.field("groups").array(stream.group_count());
    stream.groups().try_for_each(|(name, group)| write_group(name, group, log, count, reply))
}

fn write_brief(stream: &Stream, reply: &mut Reply) -> Result {
    let log = stream.log();
    reply.map(10);
    write_counters(log, reply);
    reply.field("groups").count(stream.group_count());
    for (name, item) in [("first-entry", log.first()), ("last-entry", log.last())] {
        match item {
            Some(item) => write_item(item, reply.field(name)),
            None => reply.field(name).null(),
        }
    }
    Ok(reply.check_size()?)
}

fn write_counters(log: &Log, reply: &mut Reply) {
    let tally = log.tally();
    reply.field("length").count(log.len());
    reply.field("radix-tree-keys").count(log.node_count());
    // There is no radix tree. This is one with a root and a leaf for each node.
    reply.field("radix-tree-nodes").count(log.node_count() + 1);
    write_id(tally.last_id, reply.field("last-generated-id"));
    write_id(tally.max_deleted, reply.field("max-deleted-entry-id"));
    reply.field("entries-added").integer(tally.added.cast_signed());
    write_id(log.first_id(), reply.field("recorded-first-entry-id"));
}

fn write_group(name: &[u8], group: &Group, log: &Log, count: usize, reply: &mut Reply) -> Result {
    reply.map(7);
    reply.field("name").bulk(name);
    write_progress(group.cursor, log, reply);
    reply.field("pel-count").count(group.pending_count());
    write_all(
        group.pending(Id::MIN).take(count),
        reply.field("pending"),
        |(id, delivery), reply| {
            reply.array(4);
            write_id(id, reply);
            reply.bulk(group.consumer(delivery.owner).name());
            reply.integer(delivery.time.0);
            reply.integer(delivery.count.cast_signed());
        },
    )?;
    reply.field("consumers").array(group.consumer_count());
    group.consumers().try_for_each(|consumer| write_consumer(consumer, group, count, reply))?;
    Ok(reply.check_size()?)
}

fn write_consumer(consumer: &Consumer, group: &Group, count: usize, reply: &mut Reply) -> Result {
    reply.map(5);
    reply.field("name").bulk(consumer.name());
    reply.field("seen-time").integer(consumer.seen.0);
    reply.field("active-time").integer(consumer.active.map_or(-1, |time| time.0));
    reply.field("pel-count").count(consumer.pending_count());
    let pending = group.pending_of(consumer, Id::MIN).take(count);
    write_all(pending, reply.field("pending"), |(id, delivery), reply| {
        reply.array(3);
        write_id(id, reply);
        reply.integer(delivery.time.0);
        reply.integer(delivery.count.cast_signed());
    })?;
    Ok(reply.check_size()?)
}

fn write_progress(cursor: Cursor, log: &Log, reply: &mut Reply) {
    write_id(cursor.last_id, reply.field("last-delivered-id"));
    for (name, number) in
        [("entries-read", cursor.read.map(u64::cast_signed)), ("lag", log.lag(cursor))]
    {
        match number {
            Some(number) => reply.field(name).integer(number),
            None => reply.field(name).null(),
        }
    }
}

pub(super) fn groups(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let stream = require_stream(db, args)?;
    let written = write_all(stream.groups(), reply, |(name, group), reply| {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").count(group.consumer_count());
        reply.field("pending").count(group.pending_count());
        write_progress(group.cursor, stream.log(), reply);
    });
    written.map(drop)
}

pub(super) fn consumers(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let now = db.now();
    let since = |time: Timestamp| now.0.saturating_sub(time.0).max(0);
    let group = require_stream(db, args)?.group(&args[3]).ok_or_else(|| no_group(args))?;
    let written = write_all(group.consumers(), reply, |consumer, reply| {
        reply.map(4);
        reply.field("name").bulk(consumer.name());
        reply.field("pending").count(consumer.pending_count());
        reply.field("idle").integer(since(consumer.seen));
        reply.field("inactive").integer(consumer.active.map_or(-1, since));
    });
    written.map(drop)
}
