//! Valkey's byte stream over a queue pair.
//!
//! Each end offers the other a buffer, which that fills with RDMA writes and announces with
//! immediates. Control messages carry the offers, keepalives and the negotiation of features.
//!
//! ```no_run
//! use futures::{AsyncReadExt, AsyncWriteExt};
//! use rdma_kv_protocol::stream::{Stream, StreamOptions};
//!
//! # async fn ping(address: std::net::SocketAddr) -> std::io::Result<()> {
//! let mut stream = Stream::connect(address, &StreamOptions::new()).await?;
//! stream.write_all(b"PING\r\n").await?;
//! let mut reply = [0; 7];
//! stream.read_exact(&mut reply).await?;
//! assert_eq!(&reply, b"+PONG\r\n");
//! # Ok(())
//! # }
//! ```

mod channel;
mod control;
mod credit;
mod direct;
mod ledger;
mod options;
mod ring;
mod rx;
mod violation;

use std::fmt;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures::io::{AsyncRead, AsyncWrite};
use rdma_kv_runtime::fabric::{Address, Buffer, Incoming, QueuePair, Region};
use rdma_kv_runtime::time::timeout;
use rdma_kv_runtime::{Handle, JoinHandle, spawn};

use self::channel::Channel;
use self::control::Features;
pub use self::direct::Direct;
use self::ledger::Role;
pub use self::options::StreamOptions;
use self::rx::Sizing;
use self::violation::Violation;

/// How long a server waits for a client to hang up first. If libvalkey finds a reply and a
/// disconnection together, it reports only the disconnection.
const LAST_WORD: Duration = Duration::from_millis(500);

/// How long a dropped stream waits to deliver its last bytes.
const LINGER: Duration = Duration::from_secs(10);

/// One end of a byte stream, which works with Valkey and libvalkey at the other.
///
/// It implements [`AsyncRead`] and [`AsyncWrite`]:
///
/// - A write that takes all that it was given needs no flush, and reaches the peer under one
///   notification. So does a `write_all`, with one more each time the peer's buffer is full.
/// - `flush` waits until the peer has all that was written.
/// - `close` flushes and disconnects: the protocol cannot end one direction alone.
/// - Dropping the stream still delivers what was written, if the peer takes it within 10 s.
/// - A peer that breaks the protocol ends the stream with `InvalidData`.
///
/// # Cancel safety
///
/// A `read` that is dropped loses no byte, and a `write` that is dropped has written none.
pub struct Stream {
    channel: Rc<Channel>,
    /// `None` once it is closed.
    tasks: Option<Tasks>,
    /// Whether the peer may be libvalkey.
    yields_last_word: bool,
}

/// The tasks that serve a channel. Dropping them ends it.
struct Tasks(Rc<Channel>, [JoinHandle<()>; 2]);

impl Stream {
    /// Connects to a server.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection, and frees what it held.
    pub async fn connect(address: impl Into<Address>, options: &StreamOptions) -> io::Result<Self> {
        let (rx, address) = (options.rx_buffer()?, address.into());
        let is_rdma = matches!(address, Address::Rdma(_));
        let queue_pair = QueuePair::connect(address, &options.queue_pair).await?;
        Self::open(queue_pair, rx, Role::client(), is_rdma, options).await
    }

    /// Accepts a client, on this core.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future refuses or ends the connection, and frees what it held.
    pub async fn accept(incoming: Incoming, options: &StreamOptions) -> io::Result<Self> {
        let (rx, is_rdma) = (options.rx_buffer()?, incoming.peer_addr().is_some());
        let queue_pair = incoming.accept(&options.queue_pair).await?;
        let mut stream =
            Self::open(queue_pair, rx, Role::server(&options.features), is_rdma, options).await?;
        stream.yields_last_word = is_rdma;
        Ok(stream)
    }

    async fn open(
        queue_pair: QueuePair,
        rx: Region,
        role: Role,
        is_rdma: bool,
        options: &StreamOptions,
    ) -> io::Result<Self> {
        let sizing = Sizing::new(options.rx_sizes.clone(), is_rdma);
        let channel = Rc::new(Channel::open(queue_pair, rx, role, sizing).await?);
        let (pumped, kept, period) = (channel.clone(), channel.clone(), options.keepalive);
        let pump = spawn(async move { pumped.end(pumped.pump().await) });
        // The pump reports whatever makes this fail.
        let keep_alive =
            spawn(async move { drop(futures::join!(kept.keep_alive(period), kept.resize())) });
        let tasks = Some(Tasks(channel.clone(), [pump, keep_alive]));
        Ok(Self { channel, tasks, yields_last_word: false })
    }

    /// For a client: takes up those of the `wanted` features on page `select` that the server has, and
    /// returns them. The server knows of them before any byte that is written afterwards.
    ///
    /// # Errors
    ///
    /// If this is the server's end, or 64 questions to the server are unanswered.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, [`features`](Self::features) tells whether they were taken up.
    pub async fn negotiate(&mut self, select: u16, wanted: u64) -> io::Result<u64> {
        let channel = &*self.channel;
        let answer = channel.with_ledger(|ledger| ledger.ask(select)).ok_or_else(|| {
            io::Error::other("only a client negotiates, and with at most 64 questions open")
        })?;
        let bits = wanted & answer.await.map_err(|_| channel.error())?;
        channel.with_ledger(|ledger| ledger.choose(Features { select, bits }));
        poll_fn(|cx| channel.poll_outbox(cx)).await?;
        Ok(bits)
    }

    /// The features on page `select` that the server has and the client has taken up.
    pub fn features(&self, select: u16) -> u64 {
        self.channel.with_ledger(|ledger| ledger.agreed(select))
    }

    /// Writes bytes that more will follow at once, so that one notification covers them all. The peer
    /// may not see them before the next ordinary write or flush.
    pub fn poll_write_more(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let (channel, data) = (self.open_channel()?, [IoSlice::new(bytes)]);
        channel.poll_put(cx, bytes.len(), false, |cx, to, immediate| {
            channel.queue_pair.poll_write(cx, &data, to, immediate)
        })
    }

    /// Like [`poll_write_more`](Self::poll_write_more), but [with no copy](QueuePair::poll_write_shared).
    pub fn poll_write_shared(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &Arc<Buffer>,
        range: Range<usize>,
    ) -> Poll<io::Result<usize>> {
        let channel = self.open_channel()?;
        channel.poll_put(cx, range.len(), false, |cx, to, immediate| {
            channel.queue_pair.poll_write_shared(cx, buffer, range, to, immediate)
        })
    }

    fn open_channel(&self) -> io::Result<&Channel> {
        if self.tasks.is_some() { Ok(&self.channel) } else { Err(self.channel.error()) }
    }

    /// A handle for one-sided operations on the same connection.
    pub fn direct(&self) -> Direct {
        Direct(self.channel.clone())
    }

    /// The size of the buffer that the peer writes into.
    pub fn rx_size(&self) -> usize {
        self.channel.rx_size()
    }

    fn hang_up(&mut self) {
        let Some(tasks) = self.tasks.take() else { return };
        // The RX buffer has to outlast our writes: an answer to a key that is gone would cut them off.
        let is_flushed =
            self.channel.queue_pair.poll_flush(&mut Context::from_waker(Waker::noop())).is_ready();
        let has_more_to_do = self.yields_last_word || self.channel.has_unannounced() || !is_flushed;
        if has_more_to_do && !self.channel.is_over() && Handle::try_current().is_some() {
            let last_word = self.yields_last_word;
            spawn(async move {
                let delivered = poll_fn(|cx| {
                    ready!(tasks.0.poll_announce(cx))?;
                    tasks.0.queue_pair.poll_flush(cx)
                });
                let _ = timeout(LINGER, delivered).await;
                if last_word {
                    let _ = timeout(LAST_WORD, tasks.0.ended()).await;
                }
                drop(tasks);
            });
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.channel.poll_read(cx, buf)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.open_channel()?.poll_write(cx, bufs)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.channel.poll_announce(cx))?;
        self.channel.queue_pair.poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        self.hang_up();
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.hang_up();
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        self.1.iter().for_each(JoinHandle::abort);
        self.0.end(Ok(()));
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").finish_non_exhaustive()
    }
}
