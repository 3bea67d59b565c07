//! A node of a stream, as a listpack.
//!
//! It starts with the numbers of live and of deleted entries, the shared names after their number,
//! and a zero. An entry is its flags, the two halves of its ID less those of the node's base, its
//! values or else its number of fields and each name and value, and then how many elements that was.

use std::iter::Take;

use rdma_kv_protocol::resp::parse_integer;
use rdma_kv_store::collections::stream::{Id, Log, Naming, Node, Word};

use crate::packed::listpack::{Packer, Words};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;

/// Valkey's nodes hold at most 1 GiB of names and values. Written again from another base, one of
/// this size still fits into a listpack.
const MAX_BYTES: usize = 5 << 28;

/// Adds a node's live entries to `log`, unless it is damaged.
pub(super) fn read(bytes: &[u8], base: Id, log: &mut Log) -> Option<()> {
    let words = &mut Words::open(bytes).filter(|_| bytes.len() <= MAX_BYTES)?;
    let (mut live, mut deleted, shared) = (count(words)?, count(words)?, count(words)?);
    let mut node = log.load(take(words, shared)?);
    integer(words).filter(|&zero| zero == 0)?;
    while live > 0 || deleted > 0 {
        let flags = integer(words)?;
        let id = Id {
            millis: base.millis.wrapping_add_signed(integer(words)?),
            sequence: base.sequence.wrapping_add_signed(integer(words)?),
        };
        let (naming, len) = match flags & SHARES_NAMES {
            0 => count(words).map(|fields| (Naming::Own(fields), 2 * fields))?,
            _ => (Naming::Shared, shared),
        };
        let fields = take(words, len)?;
        count(words).filter(|&count| count == elements(naming, shared))?;
        if flags & DELETED == 0 {
            live = live.checked_sub(1)?;
            node.push(id, naming, fields).ok()?;
        } else {
            deleted = deleted.checked_sub(1)?;
        }
    }
    words.is_complete().then_some(())
}

/// Starts a listpack and puts a node into it. Returns the base.
pub(super) fn pack(node: &Node, packer: &mut Packer) -> Id {
    let number = |count: usize| Word::Integer(count as i64);
    let (base, shared) = (node.items().next().map_or(Id::MIN, |it| it.id), node.names().len());
    packer.start();
    let header = [node.len(), 0, shared].map(number).into_iter().chain(node.names());
    header.chain([number(0)]).for_each(|word| packer.push(word));
    for item in node.items() {
        let has_names = item.naming != Naming::Shared;
        packer.push(Word::Integer(if has_names { 0 } else { SHARES_NAMES }));
        packer.push(Word::Integer(item.id.millis.wrapping_sub(base.millis).cast_signed()));
        packer.push(Word::Integer(item.id.sequence.wrapping_sub(base.sequence).cast_signed()));
        if has_names {
            packer.push(number(item.fields().len()));
        }
        for (name, value) in item.fields() {
            if has_names {
                packer.push(name);
            }
            packer.push(value);
        }
        packer.push(number(elements(item.naming, shared)));
    }
    base
}

/// How many elements an entry has before its last.
fn elements(naming: Naming, shared: usize) -> usize {
    match naming {
        Naming::Shared => 3 + shared,
        Naming::Own(fields) => 4 + 2 * fields,
    }
}

/// The next `len` words, if there are that many.
fn take<'a>(words: &mut Words<'a>, len: usize) -> Option<Take<Words<'a>>> {
    let taken = words.clone().take(len);
    (words.take(len).count() == len).then_some(taken)
}

fn integer(words: &mut Words<'_>) -> Option<i64> {
    match words.next()? {
        Word::Integer(number) => Some(number),
        Word::Text(digits) => parse_integer(digits),
    }
}

fn count(words: &mut Words<'_>) -> Option<usize> {
    integer(words)?.try_into().ok()
}
