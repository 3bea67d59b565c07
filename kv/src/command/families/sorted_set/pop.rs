//! Taking members out: by name, or the lowest or highest, at once or when there are some.

use rdma_kv_store::collections::Order::{self, Ascending, Descending};
use rdma_kv_store::collections::SortedSet;
use rdma_kv_store::{Collection, Db, Edit, Kind};

use super::Layout;
use crate::buffer::Reply;
use crate::command::args::{Keyword, at_least, key_count, pop_count, timeout};
use crate::command::{Args, Error, Result};

pub(super) fn zrem(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.edit(args.key(), |set: &mut SortedSet, edit| {
        args.rest(2).filter(|member| set.remove(member)).inspect(|_| edit.made("zrem")).count()
    })?);
    Ok(())
}

pub(super) fn zpopmin(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_own(Ascending, db, args, reply)
}

pub(super) fn zpopmax(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_own(Descending, db, args, reply)
}

pub(super) fn bzpopmin(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_or_wait(Pop { order: Ascending, count: None }, &args[args.len() - 1], db, args, reply)
}

pub(super) fn bzpopmax(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_or_wait(Pop { order: Descending, count: None }, &args[args.len() - 1], db, args, reply)
}

pub(super) fn zmpop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if !Pop::parse(args, 1)?.first_of(db, args, reply)? {
        reply.null_array();
    }
    Ok(())
}

pub(super) fn bzmpop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_or_wait(Pop::parse(args, 2)?, &args[1], db, args, reply)
}

#[derive(Clone, Copy)]
struct Pop {
    order: Order,
    /// The most members to take. Without it there is one, which gets no array of its own.
    count: Option<usize>,
}

impl Pop {
    /// Reads `numkeys key... MIN|MAX [COUNT count]`, which starts at `position`.
    fn parse(args: Args<'_>, position: usize) -> Result<Self> {
        let mut rest = args.rest(position + 1).skip(key_count(&args[position])?);
        let order = match Keyword::new(rest.next().unwrap_or_default()).get() {
            b"min" => Ascending,
            b"max" => Descending,
            _ => return Err(Error::SYNTAX),
        };
        let count = match (rest.next(), rest.next()) {
            (None, _) => 1,
            (Some(option), Some(count)) if Keyword::new(option).get() == b"count" => {
                at_least(1, count, "ERR count should be greater than 0")?
            }
            _ => return Err(Error::SYNTAX),
        };
        rest.next().map_or(Ok(Self { order, count: Some(count) }), |_| Err(Error::SYNTAX))
    }

    fn available(self, set: &SortedSet) -> usize {
        self.count.unwrap_or(1).min(set.len())
    }

    /// Moves members from the set into an array that has been started.
    fn take(self, set: &mut SortedSet, edit: &mut Edit<'_>, layout: Layout, reply: &mut Reply) {
        let ranks = self.order.ranks(0..self.available(set), set.len());
        if !ranks.is_empty() {
            set.range(ranks.clone(), self.order).for_each(|member| layout.write(member, reply));
            set.remove_range(ranks);
            edit.made(if self.order == Ascending { "zpopmin" } else { "zpopmax" });
        }
    }

    /// Pops from the first of the command's keys that exists, and returns whether any does.
    fn first_of(self, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result<bool> {
        for key in args.keys() {
            let exists = db.edit(key, |set: &mut SortedSet, edit| {
                if set.len() == 0 {
                    return false;
                }
                let layout = if self.count.is_some() { Layout::Pairs } else { Layout::Flat };
                reply.array(1 + layout.width());
                reply.bulk(key.bytes);
                if self.count.is_some() {
                    reply.array(self.available(set));
                }
                self.take(set, edit, layout, reply);
                true
            })?;
            if exists {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn pop_own(order: Order, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let pop = Pop { order, count: args.get(2).map(pop_count).transpose()? };
    let layout = if pop.count.is_some() { Layout::usual(true, reply) } else { Layout::Flat };
    Ok(db.edit(args.key(), |set, edit| {
        reply.array(pop.available(set) * layout.width());
        pop.take(set, edit, layout, reply);
    })?)
}

fn pop_or_wait(
    pop: Pop,
    seconds: &[u8],
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let timeout = timeout(seconds)?;
    if pop.first_of(db, args, reply)? {
        Ok(())
    } else {
        Err(Error::block(Kind::SortedSet, timeout))
    }
}
