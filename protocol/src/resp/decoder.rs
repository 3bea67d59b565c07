//! The reply decoder. It consumes each element as it completes, and keeps the aggregates that are
//! still open on a stack, so it neither recurses nor reads an element twice.

use std::iter;

use bytes::{Buf, Bytes, BytesMut};
use memchr::memchr;

use super::parser::short_header;
use super::{CRLF, Value};

/// The largest reply that a [`ReplyDecoder`] accepts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplyLimits {
    /// Bytes in one bulk string: 512 MiB by default.
    pub bulk_len: usize,
    /// Bytes in one line, such as a simple string or an error: 1 MiB by default.
    pub line_len: usize,
    /// Elements in all the aggregates of one reply together: 2³² − 1 by default.
    pub elements: usize,
    /// Aggregates inside one another: 128 by default. Dropping a [`Value`] recurses this deep.
    pub depth: usize,
}

impl Default for ReplyLimits {
    fn default() -> Self {
        Self { bulk_len: 512 << 20, line_len: 1 << 20, elements: u32::MAX as usize, depth: 128 }
    }
}

/// Why the input is not a reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReplyError {
    /// A value starts with this byte, which marks no type.
    #[error("a reply starts with '{}', which is no RESP type", .0.escape_ascii())]
    UnknownType(u8),
    /// The named part of a value is not in RESP's form.
    #[error("a reply has a malformed {0}")]
    Malformed(&'static str),
    /// The reply is over one of the [`ReplyLimits`].
    #[error("a reply is over the limit of {limit} {unit}")]
    OverLimit {
        /// The limit's value.
        limit: usize,
        /// What it counts.
        unit: &'static str,
    },
}

/// An incremental decoder of one connection's replies, in either version of RESP.
///
/// Strings and aggregates of undeclared length (`$?`), which Valkey never sends, are refused.
///
/// ```
/// use bytes::BytesMut;
/// use rdma_kv_protocol::resp::{ReplyDecoder, Value};
///
/// let mut decoder = ReplyDecoder::default();
/// let mut input = BytesMut::from("*2\r\n:1\r\n$2\r\nh");
/// assert_eq!(decoder.decode(&mut input), Ok(None));
///
/// input.extend_from_slice(b"i\r\n");
/// let reply = Value::Array(vec![Value::Integer(1), Value::Bulk("hi".into())]);
/// assert_eq!(decoder.decode(&mut input), Ok(Some(reply)));
/// ```
#[derive(Debug, Default)]
pub struct ReplyDecoder {
    limits: ReplyLimits,
    /// How many bytes at the front of the input are known not to end a line.
    searched: usize,
    /// The marker and length of a string whose header has been consumed.
    blob: Option<(u8, usize)>,
    open: Vec<Aggregate>,
    /// Elements that the current reply has declared so far.
    elements: usize,
}

#[derive(Debug)]
struct Aggregate {
    marker: u8,
    len: usize,
    items: Vec<Value>,
}

impl ReplyDecoder {
    /// Creates a decoder with the given limits.
    pub fn new(limits: ReplyLimits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// Takes the next reply from the front of `input`. Its strings share `input`'s memory.
    ///
    /// `None` means that the reply is incomplete: append to `input` and call again. The part that
    /// had arrived may already have been taken.
    ///
    /// # Errors
    ///
    /// If the input is malformed or over a limit. The rest of the stream then has no meaning.
    #[inline]
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Value>, ReplyError> {
        // The commonest reply, a short string that has arrived whole, needs no state.
        if self.blob.is_none()
            && self.open.is_empty()
            && let Some((len, header)) = short_header(input, b'$')
            && len <= self.limits.bulk_len
            && header - CRLF.len() <= self.limits.line_len
            && is_terminated(input, header + len) == Ok(true)
        {
            self.searched = 0;
            input.advance(header);
            return Ok(Some(Value::Bulk(take(input, len))));
        }
        self.decode_any(input)
    }

    fn decode_any(&mut self, input: &mut BytesMut) -> Result<Option<Value>, ReplyError> {
        loop {
            let element = if let Some((marker, len)) = self.blob {
                if !is_terminated(input, len)? {
                    return Ok(None);
                }
                self.blob = None;
                Some(blob(marker, take(input, len))?)
            } else {
                let Some(len) = self.line_len(input)? else { return Ok(None) };
                self.searched = 0;
                self.line(input, len)?
            };
            if let Some(reply) = element.and_then(|element| self.place(element)) {
                self.elements = 0;
                return Ok(Some(reply));
            }
        }
    }

    /// Whether it has taken nothing of the next reply. No part of the stable API.
    #[doc(hidden)]
    pub fn is_between_replies(&self) -> bool {
        self.blob.is_none() && self.open.is_empty()
    }

    /// How many bytes `input` lacks of the string inside which the last call stopped, with its CR LF.
    /// This is only the peer's claim.
    pub fn outstanding(&self, input: &[u8]) -> usize {
        self.blob.map_or(0, |(_, len)| len.saturating_add(CRLF.len()).saturating_sub(input.len()))
    }

    /// The length, without CR LF, of the line at the front of `input`, once it is complete.
    fn line_len(&mut self, input: &[u8]) -> Result<Option<usize>, ReplyError> {
        let unsearched = input.get(self.searched..).unwrap_or_default();
        self.searched += memchr(b'\r', unsearched).unwrap_or(unsearched.len());
        let len = within(self.searched, self.limits.line_len, "bytes in a line")?;
        Ok(is_terminated(input, len)?.then_some(len))
    }

    /// Consumes a complete line. Returns its value, unless it only starts one.
    fn line(&mut self, input: &mut BytesMut, len: usize) -> Result<Option<Value>, ReplyError> {
        let marker = input[0];
        let text = input.get(1..len).unwrap_or_default();
        let value = match (marker, text) {
            (b'+', _) => return Ok(Some(Value::Simple(take_text(input, len)))),
            (b'-', _) => return Ok(Some(Value::Error(take_text(input, len)))),
            (b'(', _) if is_decimal(text) => {
                return Ok(Some(Value::BigNumber(take_text(input, len))));
            }
            (b'(', _) => return Err(ReplyError::Malformed("big number")),
            (b':', _) => Some(Value::Integer(parse(text, "integer")?)),
            (b',', _) => Some(Value::Double(parse(text, "double")?)),
            (b'#', b"t" | b"f") => Some(Value::Boolean(text == b"t")),
            (b'#', _) => return Err(ReplyError::Malformed("boolean")),
            (b'_', b"") | (b'$' | b'*', b"-1") => Some(Value::Null),
            (b'_', _) => return Err(ReplyError::Malformed("null")),
            (b'$' | b'!' | b'=', _) => {
                let len = parse(text, "length")?;
                self.blob = Some((marker, within(len, self.limits.bulk_len, "bytes in a string")?));
                None
            }
            (b'*' | b'~' | b'>' | b'%' | b'|', _) => self.begin(marker, parse(text, "length")?)?,
            _ => return Err(ReplyError::UnknownType(marker)),
        };
        input.advance(len + CRLF.len());
        Ok(value)
    }

    /// Opens an aggregate. Returns it at once if it is empty.
    fn begin(&mut self, marker: u8, declared: usize) -> Result<Option<Value>, ReplyError> {
        let len = match marker {
            b'%' => declared.saturating_mul(2),
            // Attributes are followed by the value that they describe.
            b'|' => declared.saturating_mul(2).saturating_add(1),
            _ => declared,
        };
        within(self.open.len() + 1, self.limits.depth, "levels of nesting")?;
        let elements = self.elements.saturating_add(len);
        self.elements = within(elements, self.limits.elements, "elements")?;

        let aggregate = Aggregate { marker, len, items: Vec::new() };
        if len == 0 {
            return Ok(Some(aggregate.finish()));
        }
        self.open.push(aggregate);
        Ok(None)
    }

    /// Adds `value` to the innermost aggregate. Returns the whole reply if that completes it.
    fn place(&mut self, mut value: Value) -> Option<Value> {
        while let Some(innermost) = self.open.last_mut() {
            innermost.items.push(value);
            value = self.open.pop_if(|open| open.items.len() == open.len)?.finish();
        }
        Some(value)
    }
}

impl Aggregate {
    fn finish(mut self) -> Value {
        fn pairs(items: Vec<Value>) -> Vec<(Value, Value)> {
            let mut items = items.into_iter();
            iter::from_fn(|| items.next().zip(items.next())).collect()
        }
        match self.marker {
            b'~' => Value::Set(self.items),
            b'>' => Value::Push(self.items),
            b'%' => Value::Map(pairs(self.items)),
            b'|' => {
                let value = Box::new(self.items.pop().expect("its length counts the value"));
                Value::Attributed { attributes: pairs(self.items), value }
            }
            _ => Value::Array(self.items),
        }
    }
}

fn blob(marker: u8, payload: Bytes) -> Result<Value, ReplyError> {
    match (marker, &payload[..]) {
        (b'=', &[a, b, c, b':', ..]) => {
            Ok(Value::Verbatim { format: [a, b, c], text: payload.slice(4..) })
        }
        (b'=', _) => Err(ReplyError::Malformed("verbatim string")),
        (b'!', _) => Ok(Value::Error(payload)),
        _ => Ok(Value::Bulk(payload)),
    }
}

/// Whether the CR LF that must follow the first `len` bytes has arrived.
#[inline]
fn is_terminated(input: &[u8], len: usize) -> Result<bool, ReplyError> {
    match input.get(len..).and_then(<[u8]>::first_chunk) {
        None => Ok(false),
        Some(CRLF) => Ok(true),
        Some(_) => Err(ReplyError::Malformed("line ending")),
    }
}

/// Consumes `len` bytes and the CR LF after them.
#[inline]
fn take(input: &mut BytesMut, len: usize) -> Bytes {
    let taken = input.split_to(len);
    input.advance(CRLF.len());
    taken.freeze()
}

/// Consumes a line of `len` bytes, and returns what follows its marker.
fn take_text(input: &mut BytesMut, len: usize) -> Bytes {
    input.advance(1);
    take(input, len - 1)
}

fn is_decimal(text: &[u8]) -> bool {
    let ([b'+' | b'-', digits @ ..] | digits) = text;
    !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
}

fn parse<T: std::str::FromStr>(text: &[u8], what: &'static str) -> Result<T, ReplyError> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(ReplyError::Malformed(what))
}

fn within(amount: usize, limit: usize, unit: &'static str) -> Result<usize, ReplyError> {
    if amount <= limit { Ok(amount) } else { Err(ReplyError::OverLimit { limit, unit }) }
}
