//! One connection: commands out, replies in.

mod strings;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use std::{fmt, mem};

use bytes::{Bytes, BytesMut};
use futures::io::{AsyncRead, AsyncWrite};
use rdma_kv_protocol::internal::{BATCHES, ByteStream};
use rdma_kv_protocol::resp::{Encoder, ReplyDecoder, Version};
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::time::timeout;

use super::convert::convert;
use super::error::timed_out;
use super::patience::Patience;
use super::transport::open_stream;
use super::{Command, Error, FromValue, Options, Result, Value};

/// A command this long is sent from its own memory, and shorter ones are gathered.
const GATHERED: usize = 64 << 10;

/// The least room that is made for reading at a time. A reply's strings keep theirs allocated.
const READ_ROOM: usize = 16 << 10;

/// The most, so that it is still in the cache when the bytes arrive.
const LONG_READ: usize = 256 << 10;

/// The most of a string's declared length that is reserved before its bytes arrive.
const TRUSTED: usize = 64 << 20;

/// A connection of one's own, for commands that change its state or hold it up: `WATCH`, `SELECT`,
/// blocking pops. It never reconnects, so that no such state is lost unnoticed. Nor does it follow a
/// cluster's redirects: [`Node::options`](super::Node::options) lead it to the right node.
pub struct Connection {
    /// `None` after a failure.
    transport: Option<Box<dyn ByteStream>>,
    /// What is to be sent: these, and then `gathered`. The first of them all has `written` bytes sent.
    output: VecDeque<Bytes>,
    gathered: Vec<u8>,
    written: usize,
    unsent: usize,
    /// The bytes that the transport has taken.
    taken: u64,
    input: BytesMut,
    /// Zeroed memory that follows `input`.
    room: BytesMut,
    decoder: ReplyDecoder,
    /// Replies to calls that were cancelled.
    unwanted: usize,
    timeout: Option<Duration>,
    /// Whether the transport had no room for the last write.
    is_choked: bool,
    /// Whether the server has shown that it lives since [`Patience`] last looked.
    has_moved: bool,
}

impl Connection {
    /// Connects, authenticates, and selects the protocol and the database.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    pub async fn connect(options: &Options) -> Result<Self> {
        let greeted = async {
            let mut connection = Self {
                transport: Some(open_stream(options).await.map_err(Error::Unsent)?),
                output: VecDeque::new(),
                gathered: Vec::new(),
                written: 0,
                unsent: 0,
                taken: 0,
                input: BytesMut::new(),
                room: BytesMut::new(),
                decoder: ReplyDecoder::default(),
                unwanted: 0,
                timeout: options.timeout,
                is_choked: false,
                has_moved: false,
            };
            for _ in 0..options.greeting().map(|command| connection.send(command)).count() {
                convert::<()>(connection.receive().await.map_err(Error::Unsent)?)?;
            }
            Ok(connection)
        };
        let limit = options.connect_timeout;
        let late = |_| Error::Unsent(timed_out(&format!("cannot connect to {options}"), limit));
        timeout(limit, greeted).await.map_err(late)?
    }

    /// Sends a command and waits for its reply, for up to [the time-out](Options::timeout). RESP3's
    /// pushes that come meanwhile are dropped.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, the command may still run, and its reply is skipped.
    pub async fn call<T: FromValue>(&mut self, command: Command) -> Result<T> {
        if self.transport.is_none() {
            return Err(Error::Unsent(lost()));
        }
        self.send(command);
        self.unwanted += 1;
        let mut patience = Patience::new(self.timeout);
        let reply = poll_fn(|cx| {
            loop {
                let Poll::Ready(reply) = self.poll_value(cx)? else {
                    return patience.poll_spent(self.has_moved(), cx).map(Err);
                };
                self.unwanted -= usize::from(!matches!(reply, Value::Push(_)));
                if self.unwanted == 0 {
                    return Poll::Ready(Ok(reply));
                }
            }
        })
        .await;
        convert(reply.inspect_err(|_| self.transport = None).map_err(Error::Unanswered)?)
    }

    /// Queues a command, which goes out during [`receive`](Self::receive).
    pub fn send(&mut self, command: Command) {
        self.send_header(command.count);
        self.send_encoded(command.body);
    }

    /// Queues a command that the caller keeps, in case it is refused. A long one is not copied.
    pub(super) fn send_kept(&mut self, command: Arc<Command>) {
        struct Body(Arc<Command>);

        impl AsRef<[u8]> for Body {
            fn as_ref(&self) -> &[u8] {
                &self.0.body
            }
        }

        impl From<Body> for Bytes {
            fn from(body: Body) -> Self {
                Self::from_owner(body)
            }
        }

        self.send_header(command.count);
        self.send_encoded(Body(command));
    }

    /// If it is needed, queues what lets the next command into a slot that is being imported.
    pub(super) fn send_asking(&mut self, is_needed: bool) {
        if is_needed {
            self.send(Command::new("ASKING"));
        }
    }

    fn send_header(&mut self, words: usize) {
        let before = self.gathered.len();
        Encoder::new(&mut self.gathered, Version::Resp2).array(words);
        self.unsent += self.gathered.len() - before;
    }

    /// Queues bytes that are RESP already, or inline commands. Long ones are not copied.
    pub fn send_encoded(&mut self, bytes: impl AsRef<[u8]> + Into<Bytes>) {
        let len = bytes.as_ref().len();
        self.unsent += len;
        if self.gathered.len() + len > GATHERED && !self.gathered.is_empty() {
            self.output.push_back(mem::take(&mut self.gathered).into());
        }
        if len > GATHERED {
            self.output.push_back(bytes.into());
        } else {
            self.gathered.extend_from_slice(bytes.as_ref());
        }
    }

    /// Sends what is queued, and waits without limit for the next reply or push. An error reply is
    /// a [`Value::Error`].
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: nothing is lost.
    #[inline]
    pub async fn receive(&mut self) -> io::Result<Value> {
        poll_fn(|cx| {
            while self.unwanted > 0 {
                match ready!(self.poll_value(cx))? {
                    push @ Value::Push(_) => return Poll::Ready(Ok(push)),
                    _ => self.unwanted -= 1,
                }
            }
            self.poll_value(cx)
        })
        .await
    }

    /// Its one-sided operations, if the server has direct transfer.
    pub(super) fn direct(&self) -> Option<Direct> {
        self.transport.as_ref().filter(|it| it.has_direct_transfer())?.direct()
    }

    /// Whether the server has the commands for batches. Over a socket only trying them tells.
    pub(super) fn has_batches(&self) -> Option<bool> {
        let transport = self.transport.as_ref().filter(|it| it.fabric().is_some())?;
        Some(transport.agreed() & BATCHES != 0)
    }

    /// Whether bytes have come since this was last asked, or have gone that had to wait for room.
    /// Those that go at once prove nothing: they may lie in a buffer of a server that hangs.
    pub(super) fn has_moved(&mut self) -> bool {
        mem::take(&mut self.has_moved)
    }

    /// The bytes that the transport has taken so far.
    pub(super) fn taken(&self) -> u64 {
        self.taken
    }

    /// The bytes that the transport has yet to take.
    pub(super) fn unsent(&self) -> usize {
        self.unsent
    }

    #[inline(always)]
    pub(super) fn poll_value(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Value>> {
        self.keep_sending(cx);
        while self.transport.is_some() {
            let error = match self.decoder.decode(&mut self.input) {
                Ok(Some(value)) => return Poll::Ready(Ok(value)),
                Ok(None) => match ready!(self.poll_read(cx)) {
                    Ok(()) => continue,
                    Err(error) => error,
                },
                Err(error) => io::Error::new(io::ErrorKind::InvalidData, error),
            };
            self.transport = None;
            return Poll::Ready(Err(error));
        }
        Poll::Ready(Err(lost()))
    }

    #[inline(always)]
    fn keep_sending(&mut self, cx: &mut Context<'_>) {
        // A server that hangs up may have said why, so it is for reading to report that.
        if self.unsent > 0 {
            let _ = self.poll_write(cx);
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.unsent > 0 {
            let mut slices = [IoSlice::new(&[]); 8];
            let pieces = self.output.iter().map(|it| &it[..]).chain([&self.gathered[..]]);
            let len = slices
                .iter_mut()
                .zip(pieces)
                .map(|(slice, piece)| *slice = IoSlice::new(piece))
                .count();
            slices[0].advance(self.written);
            let transport = self.transport.as_mut().ok_or_else(lost)?;
            let written = Pin::new(transport).poll_write_vectored(cx, &slices[..len]);
            let was_choked = mem::replace(&mut self.is_choked, written.is_pending());
            self.advance(ready!(written)?);
            self.has_moved |= was_choked;
        }
        Poll::Ready(Ok(()))
    }

    fn advance(&mut self, count: usize) {
        self.unsent -= count;
        self.taken += count as u64;
        self.written += count;
        while let Some(first) = self.output.front().filter(|first| first.len() <= self.written) {
            self.written -= first.len();
            self.output.pop_front();
        }
        if self.unsent == 0 {
            self.gathered.clear();
            self.written = 0;
        }
    }

    /// Adds to `input`.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let transport = self.transport.as_mut().ok_or_else(lost)?;
        if self.room.is_empty() {
            // The server's word is taken for some address space, and beyond that only for doubling.
            let (len, missing) = (self.input.len(), self.decoder.outstanding(&self.input));
            let step = missing.clamp(READ_ROOM, LONG_READ);
            self.input.unsplit(mem::take(&mut self.room));
            if self.input.capacity() < len + step {
                self.input.reserve(missing.min(len.max(TRUSTED)).max(READ_ROOM));
            }
            self.input.resize(len + step, 0);
            self.room = self.input.split_off(len);
        }
        Poll::Ready(match ready!(Pin::new(transport).poll_read(cx, &mut self.room))? {
            0 => Err(closed()),
            count => {
                self.input.unsplit(self.room.split_to(count));
                self.has_moved = true;
                Ok(())
            }
        })
    }
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection")
}

fn lost() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the connection was lost")
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("open", &self.transport.is_some())
            .finish_non_exhaustive()
    }
}
