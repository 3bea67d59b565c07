//! IDs in arguments.

use std::ops::RangeInclusive;

use rdma_kv_store::collections::stream::Id;

use crate::command::{Error, Result};

const INVALID: Error = Error::Fixed("ERR Invalid stream ID specified as stream command argument");

/// The longest ID, with any padding.
const MAX_LEN: usize = 127;

/// The ID that `XADD` is asked for.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    /// `*`
    Any,
    /// `5-*`
    Within(u64),
    Exactly(Id),
}

impl Wanted {
    pub(super) fn parse(text: &[u8]) -> Result<Self> {
        if text == b"*" {
            return Ok(Self::Any);
        }
        match split(text)? {
            (millis, Some(b"*")) => Ok(Self::Within(millis)),
            _ => id(text).map(Self::Exactly),
        }
    }
}

/// `5-3`, or `5` for `5-0`.
pub(super) fn id(text: &[u8]) -> Result<Id> {
    id_or(0, text)
}

/// Several, which must all be valid before any is used.
pub(super) fn ids<'a>(
    texts: impl Iterator<Item = &'a [u8]> + Clone,
) -> Result<impl Iterator<Item = Id>> {
    texts.clone().try_for_each(|text| id(text).map(drop))?;
    Ok(texts.flat_map(id))
}

/// An ID, `-` or `+`.
pub(super) fn place(text: &[u8]) -> Result<Id> {
    place_or(0, text)
}

/// The first ID of a range. A leading `(` leaves out the one that is given.
pub(super) fn start(text: &[u8]) -> Result<Id> {
    match text.strip_prefix(b"(") {
        Some(text) => id(text)?.next().ok_or(Error::Fixed("ERR invalid start ID for the interval")),
        None => place(text),
    }
}

/// An end without a sequence number takes in all of its millisecond.
pub(super) fn range(first: &[u8], last: &[u8]) -> Result<RangeInclusive<Id>> {
    let start = start(first)?;
    let end = match last.strip_prefix(b"(") {
        Some(text) => id_or(u64::MAX, text)?.previous(),
        None => Some(place_or(u64::MAX, last)?),
    };
    Ok(start..=end.ok_or(Error::Fixed("ERR invalid end ID for the interval"))?)
}

fn place_or(sequence: u64, text: &[u8]) -> Result<Id> {
    match text {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        _ => id_or(sequence, text),
    }
}

fn id_or(sequence: u64, text: &[u8]) -> Result<Id> {
    let (millis, rest) = split(text)?;
    Ok(Id { millis, sequence: rest.map_or(Ok(sequence), number)? })
}

/// The milliseconds, and what follows the dash.
fn split(text: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    if text.len() > MAX_LEN {
        return Err(INVALID);
    }
    let mut halves = text.splitn(2, |&byte| byte == b'-');
    Ok((number(halves.next().unwrap_or_default())?, halves.next()))
}

/// Like Valkey, it allows leading spaces, zeros and a plus.
fn number(text: &[u8]) -> Result<u64> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}
