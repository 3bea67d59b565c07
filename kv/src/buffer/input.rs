//! What a client has sent and the server has not yet run.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{io, mem};

use futures::io::AsyncRead;
use rdma_kv_protocol::resp::{Batch, Request, RequestError, RequestLimits, RequestParser};
use rdma_kv_runtime::fabric::Buffer;
use rdma_kv_runtime::internal::Spares;
use rdma_kv_store::{Blob, MIN_REGISTERED, Passage};

/// The most that one read takes, which bounds a client's turn.
const READ: usize = 64 << 10;

/// The same for a primary's stream. A socket serves a read of this size at once, with no turn of the
/// core's loop, so a replica can take all that has come however busy its clients are.
const STREAM_READ: usize = 2 * READ;

/// The same inside a long argument, whose bytes are only copied.
const LONG_READ: usize = 1 << 20;

/// A long argument gets its own memory once this much of it has really arrived.
const EARNEST: usize = 16 << 10;

/// What stands in the input for a long argument, but for its line's end.
const EMPTY: &[u8] = b"$0\r\n";

thread_local! {
    static SPARES: Spares = Spares::default();
}

#[derive(Default)]
pub(crate) struct Input {
    /// The input is `buffer[start..end]`. What follows it is room for reads.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Whether the last read took all that it was allowed to.
    filled: bool,
    /// Whether it is a primary's stream, which is read in larger steps.
    is_stream: bool,
    parser: RequestParser,
    long: Option<Box<LongArgument>>,
}

/// An argument of the first request, which is received straight into memory that the store can take
/// over. The input has an empty one in its place.
struct LongArgument {
    /// Where in the input that empty one starts.
    header: usize,
    followed_by: usize,
    missing: usize,
    /// One of the two: the second once it is whole.
    filling: Option<Buffer>,
    value: Option<Blob>,
}

impl Input {
    /// For a primary's stream. The primary has applied its own limit to arguments.
    pub(crate) fn for_stream() -> Self {
        let mut input = Self { is_stream: true, ..Self::default() };
        input.limits_mut().bulk_len = isize::MAX as usize;
        input
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Parses up to `count` requests from the front of [`Input::bytes`].
    pub(crate) fn parse(&mut self, batch: &mut Batch, count: usize) -> Result<(), RequestError> {
        self.parser.parse(&self.buffer[self.start..self.end], batch, count)
    }

    pub(crate) fn limits_mut(&mut self) -> &mut RequestLimits {
        self.parser.limits_mut()
    }

    /// The memory that it holds.
    pub(crate) fn size(&self) -> usize {
        self.buffer.len() + self.long_len()
    }

    /// The bytes that have arrived and have not been run.
    pub(crate) fn waiting(&self) -> usize {
        self.bytes().len() + self.long_len()
    }

    fn long_len(&self) -> usize {
        let filling = self.long.as_ref().and_then(|long| long.filling.as_deref());
        filling.or(self.long_argument().map(|value| &**value)).map_or(0, <[u8]>::len)
    }

    #[inline]
    pub(crate) fn long_argument(&self) -> Option<&Blob> {
        self.long.as_ref()?.value.as_ref()
    }

    /// The first request, as it was sent.
    #[inline]
    pub(crate) fn restore<'a>(
        &'a self,
        request: Request<'a>,
        scratch: &'a mut Vec<Range<usize>>,
    ) -> Request<'a> {
        match self.long.as_deref() {
            Some(LongArgument { followed_by, value: Some(value), .. }) => {
                request.with_argument(request.len() - 1 - followed_by, value, scratch)
            }
            _ => request,
        }
    }

    /// Adds the bytes of a request to `passage`, as they were sent.
    pub(crate) fn transcribe(&self, request: Range<usize>, passage: &mut Passage) {
        match self.long.as_deref().filter(|_| request.start == 0) {
            Some(LongArgument { header, value: Some(value), .. }) => {
                passage.extend(&self.bytes()[..*header]);
                passage.share(value.clone());
                passage.extend(&self.bytes()[header + EMPTY.len()..request.end]);
            }
            _ => passage.extend(&self.bytes()[request]),
        }
    }

    /// Moves a long argument that is still arriving to memory of its own.
    pub(crate) fn set_aside_long_argument(&mut self) {
        let Some(argument) =
            self.parser.unfinished_argument().filter(|_| self.long.is_none()).cloned()
        else {
            return;
        };
        let (len, arrived) = (argument.bytes.len(), &self.bytes()[argument.bytes.start..]);
        if len >= MIN_REGISTERED
            && (EARNEST..len).contains(&arrived.len())
            && let Ok(mut buffer) = Buffer::with_capacity(len)
        {
            buffer.extend_from_slice(arrived);
            let (followed_by, missing) = (argument.followed_by, len - buffer.len());
            self.long = Some(Box::new(LongArgument {
                header: argument.header,
                followed_by,
                missing,
                filling: Some(buffer),
                value: None,
            }));
            self.end = self.start + argument.header + EMPTY.len();
            self.buffer[self.end - EMPTY.len()..self.end].copy_from_slice(EMPTY);
            self.parser.reset();
        }
    }

    /// Drops the `count` bytes of a batch that has run.
    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
        self.long.take_if(|_| count > 0);
        self.release_if_empty();
    }

    /// Drops the part of a batch that has run. The rest will be parsed again.
    pub(crate) fn restart_at(&mut self, position: usize) {
        self.parser.reset();
        self.consume(position);
    }

    pub(crate) fn may_have_more(&self) -> bool {
        self.filled
    }

    pub(crate) fn poll_read_from(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if let Some(long) = self.long.as_deref_mut()
            && let Some(buffer) = &mut long.filling
        {
            let room = &mut buffer.spare_capacity_mut()[..LONG_READ.min(long.missing)];
            let count = ready!(Pin::new(stream).poll_read(cx, room))?;
            buffer.advance(count);
            (long.missing, self.filled) = (long.missing - count, count > READ);
            long.value = long.filling.take_if(|_| long.missing == 0).map(Blob::from);
            return Poll::Ready(Ok(count));
        }
        // A length that the client only claims buys no more room than it has already filled.
        let least = if self.is_stream { STREAM_READ } else { READ };
        let limit = self.parser.outstanding().min(self.end - self.start).clamp(least, LONG_READ);
        let read = Pin::new(stream).poll_read(cx, self.room(limit));
        if let Poll::Ready(Ok(count)) = read {
            self.end += count;
            self.filled = count == limit;
        }
        self.release_if_empty();
        read
    }

    fn room(&mut self, len: usize) -> &mut [u8] {
        if self.buffer.is_empty() {
            self.buffer = SPARES.with(Spares::take);
        }
        // Moving no more than has been consumed keeps the total work linear.
        if self.start > 0 && self.start >= self.end - self.start {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.buffer.len() < self.end + len {
            self.buffer.resize(self.end + len, 0);
        }
        &mut self.buffer[self.end..][..len]
    }

    fn release_if_empty(&mut self) {
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
            SPARES.with(|spares| spares.give(mem::take(&mut self.buffer)));
        }
    }
}
