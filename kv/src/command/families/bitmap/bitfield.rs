//! `BITFIELD`: integers of any width, at any offset within a string.

use rdma_kv_protocol::resp::{Request, parse_integer};
use rdma_kv_store::{Db, Entry};

use super::{bits, edit_bits, offset};
use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::keys::{Access, READ, READ_UPDATE};
use crate::command::{Args, Error, Result};

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: usize,
    signed: bool,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

/// What becomes of a number that its field cannot hold.
#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// It only reads if it has nothing but `GET` and `OVERFLOW`.
pub(super) fn access(request: Request<'_>) -> Access {
    let mut at = 2;
    while let Some(word) = request.get(at) {
        at += match Keyword::new(word).get() {
            b"get" => 3,
            b"overflow" => 2,
            _ => return READ_UPDATE,
        };
    }
    READ
}

pub(super) fn bitfield(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let steps = parse(args, db)?;
    let Some(len) = written_len(&steps) else { return read(&steps, db, args, reply) };
    reply.array(steps.len());
    let has_changed = edit_bits(db, args.key(), len, |bytes| {
        steps
            .iter()
            .fold(false, |changed, &(field, action)| field.perform(action, bytes, reply) | changed)
    })?;
    if has_changed && db.is_journaled() {
        record_fields(&steps, db, args)?;
    }
    Ok(())
}

/// Tells replicas what the written fields hold now, since Valkey saturates some numbers in another way.
fn record_fields(steps: &[(Field, Action)], db: &mut Db<'_>, args: Args<'_>) -> Result {
    let bytes = db.view(args.key()).map(Entry::text).transpose()?.map_or(&[][..], |it| it.bytes);
    let set = |field: &Field| {
        let kind = format!("{}{}", if field.signed { 'i' } else { 'u' }, field.width);
        ["SET".into(), kind, field.offset.to_string(), field.get(bytes).to_string()]
    };
    let sets = Vec::from_iter(written(steps).flat_map(set));
    let command = [b"BITFIELD", &args[1]].into_iter().chain(sets.iter().map(String::as_bytes));
    db.record(&Vec::from_iter(command));
    Ok(())
}

fn written(steps: &[(Field, Action)]) -> impl Iterator<Item = &Field> {
    steps.iter().filter(|(_, action)| !matches!(action, Action::Get)).map(|(field, _)| field)
}

pub(super) fn bitfield_ro(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let steps = parse(args, db)?;
    if written_len(&steps).is_some() {
        return Err(Error::Fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read(&steps, db, args, reply)
}

fn read(steps: &[(Field, Action)], db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let bytes = db.read_bytes(args.key())?;
    reply.array(steps.len());
    steps.iter().for_each(|(field, _)| reply.integer(field.get(bytes)));
    Ok(())
}

/// Where the last bit that may be written ends.
fn written_len(steps: &[(Field, Action)]) -> Option<usize> {
    written(steps).map(|field| field.offset + field.width).max()
}

fn parse(args: Args<'_>, db: &Db<'_>) -> Result<Vec<(Field, Action)>> {
    let (words, mut steps, mut overflow) =
        (Vec::from_iter(args.rest(2)), Vec::new(), Overflow::Wrap);
    let mut words = words.as_slice();
    while let [name, operands @ ..] = words {
        words = match (Keyword::new(name).get(), operands) {
            (b"get", [kind, at, rest @ ..]) => {
                steps.push((Field::parse(kind, at, db)?, Action::Get));
                rest
            }
            (b"set", [kind, at, value, rest @ ..]) => {
                steps.push((Field::parse(kind, at, db)?, Action::Set(integer(value)?, overflow)));
                rest
            }
            (b"incrby", [kind, at, amount, rest @ ..]) => {
                steps.push((Field::parse(kind, at, db)?, Action::Add(integer(amount)?, overflow)));
                rest
            }
            (b"overflow", [mode, rest @ ..]) => {
                overflow = Overflow::parse(mode)?;
                rest
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    Ok(steps)
}

impl Overflow {
    fn parse(text: &[u8]) -> Result<Self> {
        match Keyword::new(text).get() {
            b"wrap" => Ok(Self::Wrap),
            b"sat" => Ok(Self::Saturate),
            b"fail" => Ok(Self::Fail),
            _ => Err(Error::Fixed("ERR Invalid OVERFLOW type specified")),
        }
    }
}

impl Field {
    fn parse(kind: &[u8], at: &[u8], db: &Db<'_>) -> Result<Self> {
        let (signed, width) =
            match kind.split_first().map(|(&sign, width)| (sign, parse_integer(width))) {
                Some((b'i', Some(width @ 1..=64))) => (true, width),
                Some((b'u', Some(width @ 1..=63))) => (false, width),
                _ => {
                    return Err(Error::Fixed(
                        "ERR Invalid bitfield type. Use something like i16 u8. \
                     Note that u64 is not supported but i64 is.",
                    ));
                }
            };
        let (at, unit) = at.strip_prefix(b"#").map_or((at, 1), |index| (index, width));
        Ok(Self { offset: offset(at, unit, db)?, width: width as usize, signed })
    }

    fn get(self, bytes: &[u8]) -> i64 {
        self.wrap(bits::get(bytes, self.offset, self.width))
    }

    /// Replies, and returns whether any bit has changed.
    fn perform(self, action: Action, bytes: &mut [u8], reply: &mut Reply) -> bool {
        let old = self.get(bytes);
        let new = match action {
            Action::Get => Some(old),
            Action::Set(value, overflow) if self.signed => self.fit(value.into(), overflow),
            // As in Valkey, a negative value is too large for an unsigned field, not too small.
            Action::Set(value, overflow) => self.fit(value.cast_unsigned().into(), overflow),
            Action::Add(amount, overflow) => {
                self.fit(i128::from(old) + i128::from(amount), overflow)
            }
        };
        let Some(new) = new else {
            reply.null();
            return false;
        };
        reply.integer(if let Action::Add(..) = action { new } else { old });
        new != old && bits::set(bytes, self.offset, self.width, new.cast_unsigned())
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let least = if self.signed { -1 << (self.width - 1) } else { 0 };
        let nearest = number.clamp(least, least + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(number as u64)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }

    /// The number that the low bits of `raw` stand for.
    fn wrap(self, raw: u64) -> i64 {
        let spare = 64 - self.width;
        if self.signed {
            (raw << spare).cast_signed() >> spare
        } else {
            (raw << spare >> spare).cast_signed()
        }
    }
}
