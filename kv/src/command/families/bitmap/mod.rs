//! Strings as rows of bits.

mod bitfield;
mod bitop;
mod bits;

use std::ops::Range;

use rdma_kv_protocol::resp::parse_integer;
use rdma_kv_store::{Db, Events, Key};

use self::bitfield::{bitfield, bitfield_ro};
use self::bitop::bitop;
use crate::buffer::Reply;
use crate::command::Flag::{DenyOom, Fast, Patches, ReadOnly, Write};
use crate::command::args::{Keyword, integer};
use crate::command::keys::{READ, READ_UPDATE, REPLACE};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "bitmap", category: Some("bitmap"), commands: &[
    Command::new("getbit", 3, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), getbit))
        .summary("Reads a bit."),
    Command::new("setbit", 4, &[Write, DenyOom, Patches], Run::Keys(Keys::one(READ_UPDATE), setbit))
        .summary("Writes a bit and replies with the old one."),
    Command::new("bitcount", -2, &[ReadOnly], Run::Keys(Keys::one(READ), bitcount))
        .summary("Counts the ones in a string, or in part of it."),
    Command::new("bitpos", -3, &[ReadOnly], Run::Keys(Keys::one(READ), bitpos))
        .summary("Finds the first one or zero in a string, or in part of it."),
    Command::new("bitop", -4, &[Write, DenyOom], Run::Keys(Keys::all(READ).from(3).after(2, REPLACE), bitop))
        .summary("Stores the AND, OR or XOR of some strings, or the NOT of one."),
    Command::new("bitfield", -2, &[Write, DenyOom, Patches], Run::Keys(Keys::one(READ_UPDATE), bitfield))
        .narrowed(bitfield::access)
        .summary("Reads, writes and adds to integers of any width within a string."),
    Command::new("bitfield_ro", -2, &[ReadOnly, Fast], Run::Keys(Keys::one(READ), bitfield_ro))
        .summary("Reads integers of any width within a string."),
]};

fn getbit(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let offset = offset(&args[2], 1, db)?;
    reply.integer(bits::get(db.read_bytes(args.key())?, offset, 1).cast_signed());
    Ok(())
}

fn setbit(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let offset = offset(&args[2], 1, db)?;
    let Some(bit @ (0 | 1)) = parse_integer(&args[3]) else {
        return Err(Error::Fixed("ERR bit is not an integer or out of range"));
    };
    edit_bits(db, args.key(), offset + 1, |bytes| {
        reply.integer(bits::get(bytes, offset, 1).cast_signed());
        bits::set(bytes, offset, 1, bit.cast_unsigned())
    })
    .map(drop)
}

fn bitcount(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let part = Part::parse(args, 2)?;
    let bytes = db.read_bytes(args.key())?;
    // Both ends could otherwise be clamped to the start.
    let reversed = part.first < 0 && part.last.is_some_and(|last| last < part.first);
    reply.count(if reversed { 0 } else { bits::count(bytes, part.of(bytes)) });
    Ok(())
}

fn bitpos(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let bit = match integer(&args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::Fixed("ERR The bit argument must be 1 or 0.")),
    };
    let part = Part::parse(args, 3)?;
    let found = db.read_text(args.key())?.map_or((!bit).then_some(0), |text| {
        let range = part.of(text.bytes);
        // A part with no end runs on into zeros.
        let beyond = (!bit && part.last.is_none() && !range.is_empty()).then_some(range.end);
        bits::find(text.bytes, range, bit).or(beyond)
    });
    reply.integer(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

/// `[first [last [BYTE|BIT]]]`, where a negative index counts from the end.
struct Part {
    first: i64,
    last: Option<i64>,
    /// The number of bits in what the indexes count.
    unit: usize,
}

impl Part {
    fn parse(args: Args<'_>, position: usize) -> Result<Self> {
        if args.len() > position + 3 {
            return Err(Error::SYNTAX);
        }
        let first = args.get(position).map_or(Ok(0), integer)?;
        let unit = match args.get(position + 2).map(Keyword::new).as_ref().map(Keyword::get) {
            None | Some(b"byte") => 8,
            Some(b"bit") => 1,
            Some(_) => return Err(Error::SYNTAX),
        };
        Ok(Self { first, last: args.get(position + 1).map(integer).transpose()?, unit })
    }

    /// Its bits within `bytes`.
    fn of(&self, bytes: &[u8]) -> Range<usize> {
        let len = bytes.len() * 8 / self.unit;
        let resolve = |index: i64| {
            usize::try_from(index).unwrap_or(len.saturating_add_signed(index as isize))
        };
        let end = len.min(resolve(self.last.unwrap_or(-1)) + 1);
        resolve(self.first).min(end) * self.unit..end * self.unit
    }
}

/// The offset of a bit that a string may have, given in steps of `unit` bits.
fn offset(text: &[u8], unit: i64, db: &Db<'_>) -> Result<usize> {
    let offset =
        parse_integer(text).and_then(|steps| usize::try_from(steps.checked_mul(unit)?).ok());
    let offset = offset.filter(|offset| offset / 8 < db.max_string());
    offset.ok_or(Error::Fixed("ERR bit offset is not an integer or out of range"))
}

/// Pads a string to at least `len` bits, for `edit`, which returns whether it has changed any.
/// This returns whether either has.
fn edit_bits(
    db: &mut Db<'_>,
    key: Key<'_>,
    len: usize,
    edit: impl FnOnce(&mut [u8]) -> bool,
) -> Result<bool> {
    let has_changed = db.edit_text(key, len.div_ceil(8), edit)?;
    if has_changed {
        db.notify(Events::STRING, "setbit", key.bytes);
    }
    Ok(has_changed)
}
