//! The request parser.
//!
//! A request that has arrived whole is parsed in one pass. For one that has not, the parser keeps
//! only a [`Cursor`]. Later calls move the cursor on, recording nothing, and once it reaches the
//! end the request is parsed from its start. So no byte is looked at more than twice, and a
//! half-received request costs no memory beyond its own bytes.

use std::ops::Range;

use memchr::{memchr, memchr2};

use super::batch::{Batch, Entry};
use super::{CRLF, inline, parse_integer};

/// The largest request that a [`RequestParser`] accepts. The defaults are Valkey's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RequestLimits {
    /// Bytes in one argument: 512 MiB.
    pub bulk_len: usize,
    /// Arguments in one multibulk request: 2³¹ − 1.
    pub args: usize,
    /// Bytes in an inline request, or in a line that gives a length: 64 KiB.
    pub inline_len: usize,
    /// If false, a multibulk request is further limited to 10 arguments of 16 KiB. True by default.
    pub authenticated: bool,
}

const UNAUTHENTICATED_ARGS: usize = 10;
const UNAUTHENTICATED_BULK_LEN: usize = 16 * 1024;

impl Default for RequestLimits {
    fn default() -> Self {
        Self {
            bulk_len: 512 << 20,
            args: i32::MAX as usize,
            inline_len: 64 << 10,
            authenticated: true,
        }
    }
}

/// Why the input is not a request. It displays as the text that Valkey sends after `ERR`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// An inline request is over the limit.
    #[error("Protocol error: too big inline request")]
    InlineTooLong,
    /// An inline request ends inside quotes.
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    /// The line that gives the number of arguments is over the limit.
    #[error("Protocol error: too big mbulk count string")]
    CountLineTooLong,
    /// The number of arguments is no integer, or is over the limit.
    #[error("Protocol error: invalid multibulk length")]
    InvalidCount,
    /// The number of arguments needs authentication.
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedCount,
    /// An argument starts with this byte instead of `$`.
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    /// The line that gives an argument's length is over the limit.
    #[error("Protocol error: too big bulk count string")]
    LengthLineTooLong,
    /// An argument's length is no integer, is negative, or is over the limit.
    #[error("Protocol error: invalid bulk length")]
    InvalidLength,
    /// An argument's length needs authentication.
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedLength,
    /// A line or an argument does not end in CR LF.
    #[error("Protocol error: invalid CRLF in request")]
    InvalidCrlf,
}

/// An incremental parser of one connection's multibulk and inline requests.
///
/// See the [module's example](super).
#[derive(Debug, Default)]
pub struct RequestParser {
    limits: RequestLimits,
    /// Where parsing stopped, counted from the first byte that was not consumed.
    partial: Option<Cursor>,
    outstanding: usize,
    unfinished: Option<UnfinishedArgument>,
}

/// The argument inside which a parse has stopped. Positions count from the first byte that was not
/// consumed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnfinishedArgument {
    /// Where its `$` is.
    pub header: usize,
    /// Where its bytes will be, by the peer's claim.
    pub bytes: Range<usize>,
    /// How many arguments follow it.
    pub followed_by: usize,
}

impl RequestParser {
    /// Creates a parser with the given limits.
    pub fn new(limits: RequestLimits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// The limits, which may be changed between calls of [`parse`](Self::parse).
    #[inline]
    pub fn limits_mut(&mut self) -> &mut RequestLimits {
        &mut self.limits
    }

    /// Replaces the contents of `batch` with the complete requests at the front of `input`, but no
    /// more than `at_most`. Blank lines and empty arrays are consumed and yield nothing.
    ///
    /// The next call's input must be this one less its first [`Batch::consumed`] bytes, followed
    /// by whatever has arrived since. Nothing past the last of `at_most` requests is examined, so
    /// pass 1 while a request could raise the limits for the next, as `AUTH` does.
    ///
    /// # Errors
    ///
    /// If the input is malformed or over a limit. `batch` then holds the requests before the
    /// fault: answer those, send the error, and close the connection.
    pub fn parse(
        &mut self,
        input: &[u8],
        batch: &mut Batch,
        at_most: usize,
    ) -> Result<(), RequestError> {
        batch.clear();
        if let Some(mut cursor) = self.partial.take() {
            let resumed = match input.first() {
                Some(b'*') => cursor.multibulk(input, &self.limits, |_| {}),
                _ => cursor.inline(input, &self.limits).map(drop),
            };
            if let Err(stop) = resumed {
                return self.stop(stop, cursor, 0);
            }
        }
        (self.outstanding, self.unfinished) = (0, None);

        while batch.len() < at_most {
            let Some(&first) = input.get(batch.consumed) else { break };
            let mut cursor = Cursor { at: batch.consumed, ..Cursor::default() };
            let first_arg = batch.args.len();
            let inline = first != b'*';
            let parsed = if inline {
                cursor
                    .inline(input, &self.limits)
                    .and_then(|line| Ok(inline::split(line, &mut batch.unquoted, &mut batch.args)?))
            } else {
                cursor.multibulk(input, &self.limits, |arg| batch.args.push(arg))
            };
            if let Err(stop) = parsed {
                return self.stop(stop, cursor, batch.consumed);
            }
            batch.consumed = cursor.at;
            let args = first_arg..batch.args.len();
            if !args.is_empty() {
                batch.entries.push(Entry { args, end: cursor.at, inline });
            }
        }
        Ok(())
    }

    /// How many bytes, with the closing CR LF, were missing from the argument inside which the
    /// last parse stopped. Zero if it stopped anywhere else.
    ///
    /// This is only the peer's claim: use it to bound a read, never to size an allocation.
    #[inline]
    pub fn outstanding(&self) -> usize {
        self.outstanding
    }

    /// For a caller that would rather receive a long argument in a place of its own. It can put an
    /// empty one in the input instead, and [`reset`](Self::reset) the parser.
    #[inline]
    pub fn unfinished_argument(&self) -> Option<&UnfinishedArgument> {
        self.unfinished.as_ref()
    }

    /// Forgets a half-received request, so that the next input may start at any request.
    #[inline]
    pub fn reset(&mut self) {
        *self = Self::new(self.limits);
    }

    fn stop(&mut self, stop: Stop, cursor: Cursor, consumed: usize) -> Result<(), RequestError> {
        (self.outstanding, self.unfinished) = match stop {
            Stop::Invalid(error) => return Err(error),
            Stop::InLine => (0, None),
            Stop::InBulk { missing, start, end } => {
                let (header, bytes) = (cursor.at - consumed, start - consumed..end - consumed);
                (
                    missing,
                    Some(UnfinishedArgument { header, bytes, followed_by: cursor.args_left - 1 }),
                )
            }
        };
        self.partial = Some(Cursor { at: cursor.at - consumed, ..cursor });
        Ok(())
    }
}

/// Why a cursor did not reach the end of its request.
enum Stop {
    InLine,
    InBulk { missing: usize, start: usize, end: usize },
    Invalid(RequestError),
}

impl From<RequestError> for Stop {
    fn from(error: RequestError) -> Self {
        Self::Invalid(error)
    }
}

/// A place in a request from which parsing can go on.
#[derive(Debug, Default, Clone, Copy)]
struct Cursor {
    /// The start of a line.
    at: usize,
    /// How many bytes of that line are known not to end it.
    searched: usize,
    /// Arguments still to come, or 0 before their number has been read.
    args_left: usize,
}

impl Cursor {
    /// Moves to the end of a multibulk request, reporting each argument on the way.
    #[inline(always)]
    fn multibulk(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
        mut found: impl FnMut(Range<usize>),
    ) -> Result<(), Stop> {
        if self.args_left == 0 {
            let (count, next) = self.header(input, b'*', limits)?;
            if count > limits.args {
                return Err(RequestError::InvalidCount.into());
            } else if !limits.authenticated && count > UNAUTHENTICATED_ARGS {
                return Err(RequestError::UnauthenticatedCount.into());
            }
            (self.at, self.args_left) = (next, count);
        }
        while self.args_left > 0 {
            let (len, start) = self.header(input, b'$', limits)?;
            if len > limits.bulk_len {
                return Err(RequestError::InvalidLength.into());
            } else if !limits.authenticated && len > UNAUTHENTICATED_BULK_LEN {
                return Err(RequestError::UnauthenticatedLength.into());
            }
            let end = start.saturating_add(len);
            let next = end.saturating_add(CRLF.len());
            match input.get(end..next) {
                None => return Err(Stop::InBulk { missing: next - input.len(), start, end }),
                Some(ending) if ending != CRLF => return Err(RequestError::InvalidCrlf.into()),
                Some(_) => found(start..end),
            }
            self.at = next;
            self.args_left -= 1;
        }
        Ok(())
    }

    /// Reads a line such as `$12`, without moving. Returns its number and the position after it.
    #[inline(always)]
    fn header(
        &mut self,
        input: &[u8],
        marker: u8,
        limits: &RequestLimits,
    ) -> Result<(usize, usize), Stop> {
        let line = input.get(self.at..).unwrap_or_default();
        let (number, len) = match short_header(line, marker) {
            Some(header) => header,
            None => {
                // Copied out and back, so that the hot loop can keep the cursor in registers.
                let mut searched = self.searched;
                let header = any_header(line, marker, &mut searched, limits.inline_len);
                self.searched = searched;
                header?
            }
        };
        self.searched = 0;
        Ok((number, self.at + len))
    }

    /// Moves to the end of an inline request, and returns it without its line ending.
    #[inline(always)]
    fn inline<'a>(&mut self, input: &'a [u8], limits: &RequestLimits) -> Result<&'a [u8], Stop> {
        let rest = input.get(self.at..).unwrap_or_default();
        let unsearched = rest.get(self.searched..).unwrap_or_default();
        // As in Valkey, a NUL hides every later newline, so binary noise is never run as commands.
        self.searched += memchr2(b'\n', 0, unsearched).unwrap_or(unsearched.len());
        let complete = rest.get(self.searched) == Some(&b'\n');
        let line = if complete { &rest[..self.searched] } else { rest };
        if line.len() > limits.inline_len {
            return Err(RequestError::InlineTooLong.into());
        } else if !complete {
            return Err(Stop::InLine);
        }
        self.at += line.len() + 1;
        Ok(line.strip_suffix(b"\r").unwrap_or(line))
    }
}

/// The number and length of a complete, valid header of up to four digits, as nearly all are.
#[inline(always)]
pub(super) fn short_header(line: &[u8], marker: u8) -> Option<(usize, usize)> {
    // No argument, even an empty one, is shorter than six bytes.
    let &[first, a, b, c, d, e] = line.first_chunk()?;
    let digit = |byte: u8| byte.is_ascii_digit().then(|| usize::from(byte - b'0'));
    let mut number = digit(a).filter(|_| first == marker)?;
    if [b, c] == *CRLF {
        return Some((number, 4));
    } else if number == 0 {
        return None;
    }
    number = number * 10 + digit(b)?;
    if [c, d] == *CRLF {
        return Some((number, 5));
    }
    number = number * 10 + digit(c)?;
    if [d, e] == *CRLF {
        return Some((number, 6));
    }
    number = number * 10 + digit(d)?;
    (e == b'\r' && line.get(6) == Some(&b'\n')).then_some((number, 7))
}

/// The number and length of any header, or its first fault in the order that Valkey checks.
#[cold]
fn any_header(
    line: &[u8],
    marker: u8,
    searched: &mut usize,
    limit: usize,
) -> Result<(usize, usize), Stop> {
    let is_count = marker == b'*';
    let (too_long, invalid) = if is_count {
        (RequestError::CountLineTooLong, RequestError::InvalidCount)
    } else {
        (RequestError::LengthLineTooLong, RequestError::InvalidLength)
    };

    let unsearched = line.get(*searched..).unwrap_or_default();
    *searched += memchr(b'\r', unsearched).unwrap_or(unsearched.len());
    let len = *searched;
    if len > limit {
        return Err(too_long.into());
    }
    let ending = line.get(len..len + CRLF.len()).ok_or(Stop::InLine)?;
    let digits = line[..len].strip_prefix(&[marker]).ok_or(RequestError::ExpectedBulk(line[0]))?;
    if ending != CRLF {
        return Err(RequestError::InvalidCrlf.into());
    }
    let number = parse_integer(digits).ok_or(invalid)?;
    // A negative count is an empty request.
    let number = if is_count { number.max(0) } else { number };
    Ok((usize::try_from(number).map_err(|_| invalid)?, len + CRLF.len()))
}
