//! A request's arguments, as its handler sees them.

use std::ops::Deref;

use rdma_kv_protocol::resp::{Request, parse_integer};

use super::{Command, Error, Result};
use crate::store::{Key, KeyHash};

/// A request of the right arity, with the hashes of its keys. Argument 0 is the command's name.
#[derive(Clone, Copy)]
pub(super) struct Args<'a> {
    pub(super) command: &'static Command,
    pub(super) request: &'a Request<'a>,
    pub(super) hashes: &'a [KeyHash],
}

impl<'a> Args<'a> {
    /// The first key that the command's row declares.
    #[inline]
    pub(super) fn key(self) -> Key<'a> {
        self.nth_key(0)
    }

    #[inline]
    pub(super) fn nth_key(self, n: usize) -> Key<'a> {
        Key { bytes: &self.request[self.position(n)], hash: self.hashes[n] }
    }

    pub(super) fn keys(self) -> impl ExactSizeIterator<Item = Key<'a>> {
        (0..self.hashes.len()).map(move |n| self.nth_key(n))
    }

    /// Each key, with the argument after it.
    pub(super) fn pairs(self) -> impl Iterator<Item = (Key<'a>, &'a [u8])> {
        self.keys().enumerate().map(move |(n, key)| (key, &self.request[self.position(n) + 1]))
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
        keys.first + n * keys.step
    }
}

impl<'a> Deref for Args<'a> {
    type Target = Request<'a>;

    fn deref(&self) -> &Request<'a> {
        self.request
    }
}

pub(super) fn integer(text: &[u8]) -> Result<i64> {
    parse_integer(text).ok_or(Error::NOT_INTEGER)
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
