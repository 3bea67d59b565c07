//! `XLEN`, `XRANGE` and `XREVRANGE`.

use rdma_kv_store::collections::{Order, Stream};
use rdma_kv_store::{Collection, Db};

use super::ids;
use super::replies::{write_all, write_item};
use crate::buffer::Reply;
use crate::command::args::integer;
use crate::command::{Args, Error, Result};

pub(super) fn xlen(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.read_as::<Stream>(args.key())?.map_or(0, Stream::len));
    Ok(())
}

pub(super) fn xrange(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    range(Order::Ascending, db, args, reply)
}

pub(super) fn xrevrange(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    range(Order::Descending, db, args, reply)
}

fn range(order: Order, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let ids = match order {
        Order::Ascending => ids::range(&args[2], &args[3])?,
        Order::Descending => ids::range(&args[3], &args[2])?,
    };
    let (mut options, mut count) = (args.rest(4), usize::MAX);
    while let Some(option) = options.next() {
        let operand = options.next().filter(|_| option.eq_ignore_ascii_case(b"count"));
        count = integer(operand.ok_or(Error::SYNTAX)?)?.try_into().unwrap_or(0);
    }
    match (db.read_as::<Stream>(args.key())?.map(Stream::log), order) {
        (None, _) => reply.array(0),
        _ if count == 0 => reply.null_array(),
        (Some(log), Order::Ascending) => {
            _ = write_all(log.range(ids).take(count), reply, write_item)?
        }
        (Some(log), Order::Descending) => {
            write_all(log.range_back(ids).take(count), reply, write_item)?;
        }
    }
    Ok(())
}
