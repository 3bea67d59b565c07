//! A request's arguments, as its handler sees them.

use std::ops::{Deref, RangeInclusive};
use std::time::Duration;

use rdma_kv_protocol::resp::{Request, parse_integer};
use rdma_kv_store::{DbIndex, Key, KeyHash, Timestamp};

use super::{Error, Result, Row};
use crate::command::long_double::LongDouble;

/// A request of the right arity, with the hashes of its keys. Argument 0 is the command's name.
#[derive(Clone, Copy)]
pub(super) struct Args<'a> {
    pub(super) command: &'static Row,
    pub(super) request: Request<'a>,
    pub(super) hashes: &'a [KeyHash],
}

impl<'a> Args<'a> {
    /// The first key that the command's row declares.
    #[inline(always)]
    pub(super) fn key(self) -> Key<'a> {
        let first = || first_position(self.command, self.hashes.len(), self.len());
        let position = self.command.only_key.unwrap_or_else(first);
        Key { bytes: self.at(position), hash: self.hashes[0] }
    }

    #[inline]
    pub(super) fn nth_key(self, n: usize) -> Key<'a> {
        Key { bytes: self.at(self.position(n)), hash: self.hashes[n] }
    }

    pub(super) fn keys(self) -> impl ExactSizeIterator<Item = Key<'a>> + Clone {
        (0..self.hashes.len()).map(move |n| self.nth_key(n))
    }

    /// Each key, with the argument after it.
    pub(super) fn pairs(self) -> impl Iterator<Item = (Key<'a>, &'a [u8])> {
        self.keys().enumerate().map(move |(n, key)| (key, self.at(self.position(n) + 1)))
    }

    /// As indexing, but the argument outlives `self`.
    #[inline]
    pub(super) fn at(self, position: usize) -> &'a [u8] {
        self.request.get(position).expect("the arity allows for this argument")
    }

    /// The arguments from `position` on.
    pub(super) fn rest(self, position: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.request.skip(position).iter()
    }

    /// For a command that searches a table for each argument, which could stall its core.
    pub(super) fn require_short(self) -> Result {
        const MAX_BYTES: usize = 64 << 10;
        if self.iter().map(|arg| arg.len() + 1).sum::<usize>() > MAX_BYTES {
            return Err(Error::InCommand("ERR more than 64 KiB of arguments for"));
        }
        Ok(())
    }

    #[inline]
    fn position(self, n: usize) -> usize {
        let keys = self.command.keys().expect("the command's row declares keys");
        keys.position(n, self.hashes.len(), self.len())
    }
}

/// Out of line, so that the many commands with one key stay short.
#[cold]
#[inline(never)]
fn first_position(command: &Row, keys: usize, len: usize) -> usize {
    command.keys().expect("the command's row declares keys").position(0, keys, len)
}

impl<'a> Deref for Args<'a> {
    type Target = Request<'a>;

    fn deref(&self) -> &Request<'a> {
        &self.request
    }
}

pub(super) fn integer(text: &[u8]) -> Result<i64> {
    parse_integer(text).ok_or(Error::NOT_INTEGER)
}

pub(super) fn integer_in(text: &[u8], range: RangeInclusive<i64>) -> Result<i64> {
    Some(integer(text)?).filter(|number| range.contains(number)).ok_or_else(|| {
        let (least, most) = range.into_inner();
        Error::text(format!("ERR value is out of range, value must between {least} and {most}"))
    })
}

/// A count with one `error` for all that can be wrong with it.
pub(super) fn at_least(least: usize, text: &[u8], error: &'static str) -> Result<usize> {
    let count = parse_integer(text).and_then(|count| usize::try_from(count).ok());
    count.filter(|&count| count >= least).ok_or(Error::Fixed(error))
}

/// How many keys follow.
pub(super) fn key_count(text: &[u8]) -> Result<usize> {
    at_least(1, text, "ERR numkeys should be greater than 0")
}

/// How many elements to pop.
pub(super) fn pop_count(text: &[u8]) -> Result<usize> {
    at_least(0, text, "ERR value is out of range, must be positive")
}

pub(super) fn database(text: &[u8], databases: usize) -> Result<DbIndex> {
    let index = usize::try_from(integer_in(text, i32::MIN.into()..=i32::MAX.into())?);
    index
        .ok()
        .filter(|&index| index < databases)
        .and_then(DbIndex::new)
        .ok_or(Error::Fixed("ERR DB index is out of range"))
}

/// The seconds that a blocking command waits. Zero is for ever.
pub(super) fn timeout(text: &[u8]) -> Result<Option<Duration>> {
    let seconds = LongDouble::parse(text).map(LongDouble::to_f64);
    match (seconds.ok_or(Error::Fixed("ERR timeout is not a float or out of range"))? * 1e3).ceil()
    {
        ..0.0 => Err(Error::Fixed("ERR timeout is negative")),
        millis if millis >= (i64::MAX - Timestamp::now().0) as f64 => {
            Err(Error::Fixed("ERR timeout is out of range"))
        }
        millis => Ok((millis > 0.0).then(|| Duration::from_millis(millis as u64))),
    }
}

/// The same in whole milliseconds.
pub(super) fn timeout_in_millis(text: &[u8]) -> Result<Option<Duration>> {
    match parse_integer(text)
        .ok_or(Error::Fixed("ERR timeout is not an integer or out of range"))?
    {
        ..0 => Err(Error::Fixed("ERR timeout is negative")),
        0 => Ok(None),
        millis if millis > i64::MAX - Timestamp::now().0 => {
            Err(Error::Fixed("ERR timeout is out of range"))
        }
        millis => Ok(Some(Duration::from_millis(millis.cast_unsigned()))),
    }
}

/// An argument in lower case, to `match` against the names of options.
pub(super) struct Keyword {
    bytes: [u8; Self::MAX_LEN],
    len: usize,
}

impl Keyword {
    const MAX_LEN: usize = 16;

    /// An argument that is too long to be a keyword becomes the empty one.
    pub(super) fn new(argument: &[u8]) -> Self {
        let len = if argument.len() <= Self::MAX_LEN { argument.len() } else { 0 };
        let mut bytes = [0; Self::MAX_LEN];
        bytes[..len].copy_from_slice(&argument[..len]);
        bytes.make_ascii_lowercase();
        Self { bytes, len }
    }

    pub(super) fn get(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
