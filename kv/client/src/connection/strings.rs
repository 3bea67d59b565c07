//! Long strings that pass between the transport and the caller's memory, with no copy on the way.
//!
//! After an error here the connection is of no further use.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures::io::AsyncRead;
use rdma_kv_protocol::resp::parse_integer;

use super::{Connection, READ_ROOM, closed, lost};
use crate::Command;

/// Room for the marker, the digits of any length, and CR LF.
const LONGEST_HEADER: usize = 24;

impl Connection {
    /// Queues a `SET` of a value that has `len` bytes, in these parts.
    pub(crate) fn send_set(
        &mut self,
        key: &[u8],
        (len, parts): (usize, impl Iterator<Item = impl AsRef<[u8]> + Send + 'static>),
        options: Vec<String>,
    ) {
        let head = Command::new("SET").arg(key);
        self.send(Command { count: head.count + 1 + options.len(), ..head });
        self.send_encoded(format!("${len}\r\n"));
        parts.for_each(|part| self.send_encoded(Bytes::from_owner(part)));
        self.send_encoded("\r\n");
        options.into_iter().for_each(|option| self.send_encoded(Command::new(option).body));
    }

    /// If the next reply is a bulk string, takes its header and returns its length.
    pub(crate) fn poll_string_header(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Option<usize>>> {
        while self.decoder.is_between_replies() {
            match &self.input[..self.input.len().min(LONGEST_HEADER)] {
                [] | [b'$'] => {}
                [b'$', b'-', ..] => break,
                [b'$', rest @ ..] => match rest.windows(2).position(|pair| pair == b"\r\n") {
                    Some(digits) => {
                        let len = parse_integer(&rest[..digits]).ok_or_else(malformed)?;
                        self.input.advance(digits + 3);
                        return Poll::Ready(Ok(Some(len as usize)));
                    }
                    None if self.input.len() >= LONGEST_HEADER => {
                        return Poll::Ready(Err(malformed()));
                    }
                    None => {}
                },
                _ => break,
            }
            ready!(self.poll_more(cx))?;
        }
        Poll::Ready(Ok(None))
    }

    /// Reads at least one byte of the string into `out`, and returns how many.
    pub(crate) fn poll_bytes(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if self.input.is_empty() && out.len() >= READ_ROOM {
            self.keep_sending(cx);
            let transport = self.transport.as_mut().ok_or_else(lost)?;
            let count = ready!(Pin::new(transport).poll_read(cx, out))?;
            self.has_moved = true;
            return Poll::Ready(if count == 0 { Err(closed()) } else { Ok(count) });
        }
        ready!(self.poll_input(cx, 1))?;
        let count = out.len().min(self.input.len());
        self.input.copy_to_slice(&mut out[..count]);
        Poll::Ready(Ok(count))
    }

    /// Drops from one to `most` bytes of the string, and returns how many.
    pub(crate) fn poll_skip(
        &mut self,
        cx: &mut Context<'_>,
        most: usize,
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_input(cx, 1))?;
        let count = most.min(self.input.len());
        self.input.advance(count);
        Poll::Ready(Ok(count))
    }

    pub(crate) fn poll_string_end(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_input(cx, 2))?;
        Poll::Ready(if self.input.split_to(2)[..] == *b"\r\n" { Ok(()) } else { Err(malformed()) })
    }

    fn poll_input(&mut self, cx: &mut Context<'_>, len: usize) -> Poll<io::Result<()>> {
        while self.input.len() < len {
            ready!(self.poll_more(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.keep_sending(cx);
        self.poll_read(cx)
    }
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a reply has a malformed bulk string")
}
