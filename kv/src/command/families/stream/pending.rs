//! `XACK` and `XPENDING`.

use rdma_kv_store::Db;
use rdma_kv_store::collections::stream::{Changed, Delivery, Group, Id, Stream};

use super::errors::no_key_or_group;
use super::ids;
use super::replies::{write_all, write_id};
use crate::buffer::Reply;
use crate::command::args::integer;
use crate::command::{Args, Error, Result};

/// The group that follows the command's key.
pub(super) fn require_group<'a>(db: &'a mut Db<'_>, args: Args<'_>) -> Result<&'a Group> {
    let group = db.read_as::<Stream>(args.key())?.and_then(|stream| stream.group(&args[2]));
    group.ok_or_else(|| no_key_or_group(&args[1], &args[2], ""))
}

pub(super) fn xack(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let acknowledge = |group: &mut Group| {
        ids::ids(args.rest(3)).map(|ids| ids.filter(|&id| group.acknowledge(id)).count())
    };
    let count = db.edit_stream(args.key(), |stream| {
        let count = stream.edit_group(&args[2], |group, _| acknowledge(group)).unwrap_or(Ok(0))?;
        Result::Ok((count, if count > 0 { Changed::Bookkeeping } else { Changed::Nothing }))
    })?;
    reply.count(count.unwrap_or(0));
    Ok(())
}

pub(super) fn xpending(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (min_idle, rest) = match args.len() {
        3 => return write_summary(require_group(db, args)?, reply),
        6..=9 if args[3].eq_ignore_ascii_case(b"idle") => (integer(&args[4])?, args.skip(5)),
        6..=9 => (0, args.skip(3)),
        _ => return Err(Error::SYNTAX),
    };
    let count = integer(rest.get(2).ok_or(Error::SYNTAX)?)?.try_into().unwrap_or(0);
    let (start, end) = ids::range(&rest[0], &rest[1])?.into_inner();
    let (now, group) = (db.now(), require_group(db, args)?);

    let mut write = |pending: &mut dyn Iterator<Item = (Id, Delivery)>| {
        let idle = pending.take_while(|it| it.0 <= end).filter(|it| it.1.idle(now) >= min_idle);
        write_all(idle.take(count), reply, |(id, delivery), reply| {
            reply.array(4);
            write_id(id, reply);
            reply.bulk(group.consumer(delivery.owner).name());
            reply.integer(delivery.idle(now));
            reply.integer(delivery.count.cast_signed());
        })
    };
    let written = match rest.get(3).map(|name| group.find(name)) {
        None => write(&mut group.pending(start)),
        Some(Some(consumer)) => write(&mut group.pending_of(group.consumer(consumer), start)),
        Some(None) => write(&mut [].into_iter()),
    };
    written.map(drop)
}

fn write_summary(group: &Group, reply: &mut Reply) -> Result {
    reply.array(4);
    reply.count(group.pending_count());
    let Some((first, last)) = group.pending_span() else {
        reply.null();
        reply.null();
        reply.null_array();
        return Ok(());
    };
    write_id(first, reply);
    write_id(last, reply);
    let owners = group.consumers().filter(|consumer| consumer.pending_count() > 0);
    let written = write_all(owners, reply, |consumer, reply| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.text(itoa::Buffer::new().format(consumer.pending_count()));
    });
    written.map(drop)
}
