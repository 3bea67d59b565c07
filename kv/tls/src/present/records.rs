//! Moving encrypted records between a socket and rustls.

use std::io::{self, ErrorKind, IoSlice};
use std::mem;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::io::{AsyncRead, AsyncWrite};
use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_runtime::internal::Spares;
use rustls::Connection;

use super::errors::broken;

/// The most that one read takes from the socket. rustls itself would take 4 KiB at a time.
const MAX_READ: usize = 128 << 10;

thread_local! {
    static SPARES: Spares = Spares::default();
}

/// What has been read from the socket, and not yet given to rustls. It has memory only meanwhile.
#[derive(Default)]
pub(super) struct Inbox {
    buffer: Vec<u8>,
    unread: Range<usize>,
    /// Whether the last read took all that it was allowed to.
    was_filled: bool,
}

impl Inbox {
    pub(super) fn is_empty(&self) -> bool {
        self.unread.is_empty()
    }

    pub(super) fn size(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn may_have_more(&self) -> bool {
        self.was_filled
    }

    /// Reads up to `wanted` bytes, unless it holds some. Returns `false` at the socket's end.
    pub(super) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut Box<dyn ByteStream>,
        wanted: usize,
    ) -> Poll<io::Result<bool>> {
        if self.is_empty() {
            let (mut buffer, wanted) = (SPARES.with(Spares::take), wanted.min(MAX_READ));
            buffer.resize(MAX_READ, 0);
            let read = Pin::new(socket).poll_read(cx, &mut buffer[..wanted]);
            let count = if let Poll::Ready(Ok(count)) = read { count } else { 0 };
            (self.buffer, self.unread, self.was_filled) = (buffer, 0..count, count == wanted);
            self.release_if_empty();
            ready!(read)?;
        }
        Poll::Ready(Ok(!self.is_empty()))
    }

    /// Has `session` work on the next piece. Its plain text must have been read.
    pub(super) fn feed(&mut self, session: &mut Connection) -> io::Result<()> {
        match session.read_tls(&mut &self.buffer[self.unread.clone()])? {
            // The other end has said that it is done.
            0 => self.unread = 0..0,
            count => self.unread.start += count,
        }
        self.release_if_empty();
        session.process_new_packets().map(drop).map_err(broken)
    }

    /// Moves what it holds to memory of just that size.
    pub(super) fn shrink(&mut self) {
        let held = self.buffer[self.unread.clone()].to_vec();
        self.unread = 0..held.len();
        release(mem::replace(&mut self.buffer, held));
    }

    fn release_if_empty(&mut self) {
        if self.is_empty() {
            release(mem::take(&mut self.buffer));
        }
    }
}

fn release(buffer: Vec<u8>) {
    if buffer.len() == MAX_READ {
        SPARES.with(|spares| spares.give(buffer));
    }
}

/// Hands `socket` all the records that `session` has ready.
pub(super) fn poll_send(
    cx: &mut Context<'_>,
    session: &mut Connection,
    socket: &mut Box<dyn ByteStream>,
) -> Poll<io::Result<()>> {
    while session.wants_write() {
        match session.write_tls(&mut Outlet { cx, socket }) {
            Ok(0) => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Poll::Pending,
            Err(error) => return Poll::Ready(Err(error)),
        }
    }
    Poll::Ready(Ok(()))
}

/// A socket as rustls wants it.
struct Outlet<'a, 'b> {
    cx: &'a mut Context<'b>,
    socket: &'a mut Box<dyn ByteStream>,
}

impl io::Write for Outlet<'_, '_> {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(buf)])
    }

    fn write_vectored(&mut self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
        match Pin::new(&mut *self.socket).poll_write_vectored(self.cx, bufs) {
            Poll::Ready(written) => written,
            Poll::Pending => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
