//! Taking elements from the ends of lists, at once or when there are some.

use rdma_kv_store::collections::{End, List};
use rdma_kv_store::{Collection, Db, Edit, Key, Kind};

use super::push;
use crate::buffer::Reply;
use crate::command::args::{Keyword, at_least, key_count, pop_count, timeout};
use crate::command::{Args, Error, Result};

pub(super) fn lpop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_own(End::Left, db, args, reply)
}

pub(super) fn rpop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_own(End::Right, db, args, reply)
}

pub(super) fn blpop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_or_wait(Pop { end: End::Left, count: None }, &args[args.len() - 1], db, args, reply)
}

pub(super) fn brpop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_or_wait(Pop { end: End::Right, count: None }, &args[args.len() - 1], db, args, reply)
}

pub(super) fn lmpop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if !Pop::parse(args, 1)?.first_of(db, args, reply)? {
        reply.null_array();
    }
    Ok(())
}

pub(super) fn blmpop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    pop_or_wait(Pop::parse(args, 2)?, &args[1], db, args, reply)
}

pub(super) fn lmove(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    move_now((end(&args[3])?, end(&args[4])?), db, args, reply)
}

pub(super) fn rpoplpush(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    move_now((End::Right, End::Left), db, args, reply)
}

pub(super) fn blmove(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    move_or_wait((end(&args[3])?, end(&args[4])?), db, args, reply)
}

pub(super) fn brpoplpush(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    move_or_wait((End::Right, End::Left), db, args, reply)
}

#[derive(Clone, Copy)]
struct Pop {
    end: End,
    /// The most elements to reply with in an array. Without it there is one, on its own.
    count: Option<usize>,
}

impl Pop {
    /// Reads `numkeys key... LEFT|RIGHT [COUNT count]`, which starts at `position`.
    fn parse(args: Args<'_>, position: usize) -> Result<Self> {
        let mut rest = args.rest(position + 1).skip(key_count(&args[position])?);
        let end = end(rest.next().ok_or(Error::SYNTAX)?)?;
        let count = match (rest.next(), rest.next()) {
            (None, _) => 1,
            (Some(option), Some(count)) if Keyword::new(option).get() == b"count" => {
                at_least(1, count, "ERR count should be greater than 0")?
            }
            _ => return Err(Error::SYNTAX),
        };
        if rest.next().is_some() {
            Err(Error::SYNTAX)
        } else {
            Ok(Self { end, count: Some(count) })
        }
    }

    /// Returns whether there was a list. If so it has replied, after `key` itself if that is `named`.
    fn run(self, db: &mut Db<'_>, key: Key<'_>, named: bool, reply: &mut Reply) -> Result<bool> {
        Ok(db.edit(key, |list: &mut List, edit| {
            if list.len() == 0 {
                return false;
            }
            if named {
                reply.array(2);
                reply.bulk(key.bytes);
            }
            let count = self.count.unwrap_or(1).min(list.len());
            if self.count.is_some() {
                reply.array(count);
            }
            list.iter_from(self.end).take(count).for_each(|element| reply.bulk(element));
            discard(list, self.end, count, edit);
            true
        })?)
    }

    /// Pops from the first of the command's keys that exists, and returns whether any does.
    fn first_of(self, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result<bool> {
        for key in args.keys() {
            if self.run(db, key, true, reply)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn end(text: &[u8]) -> Result<End> {
    match Keyword::new(text).get() {
        b"left" => Ok(End::Left),
        b"right" => Ok(End::Right),
        _ => Err(Error::SYNTAX),
    }
}

fn discard(list: &mut List, end: End, count: usize, edit: &mut Edit<'_>) {
    if count > 0 {
        list.remove_at(end, count, edit.limits);
        edit.made(if end == End::Left { "lpop" } else { "rpop" });
    }
}

fn pop_own(end: End, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::ARITY);
    }
    let count = args.get(2).map(pop_count).transpose()?;
    match (Pop { end, count }.run(db, args.key(), false, reply)?, count) {
        (true, _) => {}
        (false, Some(_)) => reply.null_array(),
        (false, None) => reply.null(),
    }
    Ok(())
}

fn pop_or_wait(
    pop: Pop,
    seconds: &[u8],
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let timeout = timeout(seconds)?;
    if pop.first_of(db, args, reply)? { Ok(()) } else { Err(Error::block(Kind::List, timeout)) }
}

fn move_now(ends: (End, End), db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.optional(move_element(ends, db, args)?.as_deref());
    Ok(())
}

fn move_or_wait(ends: (End, End), db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let timeout = timeout(&args[args.len() - 1])?;
    reply.bulk(&move_element(ends, db, args)?.ok_or(Error::block_to_move(timeout))?);
    Ok(())
}

/// It pushes before it pops. So a destination of the wrong type costs no element, and a list of
/// one that is moved onto itself keeps its key and deadline.
fn move_element(
    (from, to): (End, End),
    db: &mut Db<'_>,
    args: Args<'_>,
) -> Result<Option<Vec<u8>>> {
    let element =
        db.get_as::<List>(args.key())?.and_then(|list| list.iter_from(from).next().map(Vec::from));
    if let Some(element) = &element {
        push(db, args.nth_key(1), to, [element.as_slice()])?;
        db.edit(args.key(), |list, edit| discard(list, from, 1, edit))?;
    }
    Ok(element)
}
