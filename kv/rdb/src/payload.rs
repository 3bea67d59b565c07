//! What `DUMP` gives and `RESTORE` takes: a code, a value, the format's version, and a checksum.

use futures::FutureExt as _;
use rdma_kv_store::collections::Limits;
use rdma_kv_store::{Entry, Timestamp};

use super::error::Error;
use super::format::{Version, checksum, is_readable};
use super::sink::{Sink, code_of};
use super::source::Source;
use super::value;

/// Why a payload makes no entry.
#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The version or the checksum is wrong.
    Trailer,
    /// The value needs this feature.
    Unsupported(&'static str),
    /// The footer is right, but the value cannot be read.
    Damaged,
}

/// An entry's value, without its key or deadline, in the oldest version that can hold it.
pub fn encode(entry: &Entry) -> Vec<u8> {
    /// More than the code, a string's length and the trailer.
    const FRAME: usize = 24;

    let len = entry.text().map_or(0, |text| text.bytes.len());
    let version = Version::holding(entry.first_field_deadline().is_some());
    let mut sink = Sink::new(Vec::with_capacity(len + FRAME), true);
    sink.put(&[code_of(entry)]);
    let payload = sink.value(entry).and_then(|()| {
        sink.put(&version.number().to_le_bytes());
        sink.finish()
    });
    payload.expect("a vector takes every write")
}

/// The entry for `key`, with the value that a payload holds.
pub fn decode(
    payload: &[u8],
    key: &[u8],
    deadline: Option<Timestamp>,
    limits: &Limits,
) -> Result<Entry, Refusal> {
    let body = body(payload).ok_or(Refusal::Trailer)?;
    let (&code, value) = body.split_first().ok_or(Refusal::Damaged)?;
    let mut source = Source::new(value, false);
    let outcome = value::read(&mut source, code, key, deadline, limits).now_or_never();
    match outcome.expect("a slice is always ready") {
        Ok(Some(entry)) if source.position() == value.len() as u64 => Ok(entry),
        Err(Error::Unsupported(feature)) => Err(Refusal::Unsupported(feature)),
        _ => Err(Refusal::Damaged),
    }
}

/// All but the trailer, if that is right.
pub(super) fn body(payload: &[u8]) -> Option<&[u8]> {
    let (summed, &stored) = payload.split_last_chunk()?;
    let (body, &version) = summed.split_last_chunk()?;
    let is_sound =
        is_readable(u16::from_le_bytes(version)) && checksum(summed) == u64::from_le_bytes(stored);
    is_sound.then_some(body)
}
