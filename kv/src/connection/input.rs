//! What a client has sent and the server has not yet run.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{io, mem};

use rdma_kv_protocol::resp::{Batch, RequestError, RequestLimits, RequestParser};

use super::Stream;
use super::pool::Pool;

/// The most that one read takes, which bounds a client's turn.
const READ: usize = 64 << 10;

/// The same inside a long argument, whose bytes are only copied.
const LONG_READ: usize = 1 << 20;

thread_local! {
    static SPARES: Pool = Pool::default();
}

#[derive(Default)]
pub(crate) struct Input {
    /// The input is `buffer[start..end]`. What follows it is room for reads.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Whether the last read took all that it was allowed to.
    filled: bool,
    parser: RequestParser,
}

impl Input {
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
    pub(super) fn size(&self) -> usize {
        self.buffer.len()
    }

    /// Drops the `count` bytes of a batch that has run.
    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
        self.release_if_empty();
    }

    /// Drops the part of a batch that has run. The rest will be parsed again.
    pub(crate) fn restart_at(&mut self, position: usize) {
        self.parser.reset();
        self.consume(position);
    }

    pub(super) fn may_have_more(&self) -> bool {
        self.filled
    }

    pub(super) fn poll_read_from(
        &mut self,
        stream: &mut impl Stream,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        // A length that the client only claims buys no more room than it has already filled.
        let limit = self.parser.outstanding().min(self.end - self.start).clamp(READ, LONG_READ);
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
            self.buffer = SPARES.with(Pool::take);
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
