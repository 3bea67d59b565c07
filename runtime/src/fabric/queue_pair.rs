//! The operations of a connection, on any fabric.

use std::cell::OnceCell;
use std::fmt;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::future::try_join_all;
use futures::lock::Mutex;

use super::bounce::Bounce;
use super::link::{Gather, Landing, Link, Op};
use super::options::MAX_MESSAGE;
use super::{Address, Buffer, Grant, Options, Region, Remote, invalid, shm, verbs};
use crate::executor::budget;

/// What [`QueuePair::recv`] received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// The peer sent this many bytes.
    Data(usize),
    /// The peer wrote into a region with this immediate. That write and all before it are in place.
    Immediate(u32),
}

/// One end of a reliable, ordered connection. It stays on the core that made it.
///
/// Any number of tasks may use it at once. Operations take effect in the order in which they start,
/// and all that start in one turn of the loop go to the device in one call. When the send queue is
/// full, an operation waits to start. The first use of a buffer's memory has another thread register
/// it, which holds up this connection and no other.
///
/// An operation that the peer's side refuses, such as a write with a revoked key, ends the
/// connection, as it does in every RDMA device. Dropping the queue pair [closes](Self::close) it.
///
/// # Cancel safety
///
/// An operation owns its [`Buffer`], and returns it on success and on error. If its future is
/// dropped before the operation has started, it never happens. If it is dropped later, the operation
/// runs to its end, and only then is the buffer freed.
pub struct QueuePair {
    link: Rc<dyn Link>,
    /// These line up tasks that wait, so that each completion wakes one and not all.
    starting: Mutex<()>,
    receiving: Mutex<()>,
    bounce: OnceCell<Box<Bounce>>,
}

impl QueuePair {
    pub(super) fn new(link: Rc<dyn Link>) -> Self {
        #[cfg(feature = "faults")]
        let link = super::faults::wrap(link);
        Self { link, starting: Mutex::new(()), receiving: Mutex::new(()), bounce: OnceCell::new() }
    }

    /// Connects to a [`Listener`](super::Listener), which has 15 s to accept.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection, and frees what it held.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    pub async fn connect(address: impl Into<Address>, options: &Options) -> io::Result<Self> {
        options.check()?;
        let address = address.into();
        match &address {
            Address::Rdma(address) => verbs::connect(*address, options).await,
            Address::Shm(path) => shm::connect(path, options).await.map(Self::new),
        }
        .map_err(|error| {
            io::Error::new(error.kind(), format!("cannot connect to {address}: {error}"))
        })
    }

    /// Sends `buffer` as one message, and waits until it has arrived at the peer's end.
    ///
    /// # Cancel safety
    ///
    /// See [the type](Self#cancel-safety): the message arrives whole or not at all.
    pub async fn send(&self, buffer: Buffer) -> (io::Result<()>, Buffer) {
        self.run(check_message(buffer.len()), buffer).await
    }

    /// Writes `buffer` at the start of `to`, and waits until it has arrived. The peer is not told.
    ///
    /// # Cancel safety
    ///
    /// See [the type](Self#cancel-safety).
    pub async fn write(&self, buffer: Buffer, to: Remote) -> (io::Result<()>, Buffer) {
        self.run(check_write(buffer.len(), to, None), buffer).await
    }

    /// Like [`write`](Self::write), and then the peer receives [`Message::Immediate`].
    ///
    /// # Cancel safety
    ///
    /// See [the type](Self#cancel-safety).
    pub async fn write_with_immediate(
        &self,
        buffer: Buffer,
        to: Remote,
        immediate: u32,
    ) -> (io::Result<()>, Buffer) {
        self.run(check_write(buffer.len(), to, Some(immediate)), buffer).await
    }

    /// Replaces the contents of `buffer` with all of `from`. On an error, it comes back empty.
    ///
    /// A write that starts before this resolves may overtake it at the peer. Over iWARP every read
    /// is copied, as [`read_sparingly`](Self::read_sparingly) describes.
    ///
    /// # Cancel safety
    ///
    /// See [the type](Self#cancel-safety).
    pub async fn read(&self, mut buffer: Buffer, from: Remote) -> (io::Result<()>, Buffer) {
        buffer.clear();
        self.read_more(buffer, from).await
    }

    /// Like [`read`](Self::read), but it appends. On an error, `buffer` comes back as it was.
    ///
    /// # Cancel safety
    ///
    /// See [the type](Self#cancel-safety).
    pub async fn read_more(&self, buffer: Buffer, from: Remote) -> (io::Result<()>, Buffer) {
        self.append(buffer, from, false).await
    }

    /// Like [`read_more`](Self::read_more), for a buffer that will live long, so that pinning it matters.
    ///
    /// If [`poll_pin`](Self::poll_pin) would not register it, or reads
    /// [do not land in place](Self::reads_in_place), the bytes are read in pieces of 128 KiB and copied.
    /// Each piece is an operation of its own, so another operation, a flush or a close may come between.
    ///
    /// # Cancel safety
    ///
    /// See [the type](Self#cancel-safety).
    pub async fn read_sparingly(&self, buffer: Buffer, from: Remote) -> (io::Result<()>, Buffer) {
        self.append(buffer, from, true).await
    }

    async fn append(
        &self,
        mut buffer: Buffer,
        from: Remote,
        is_sparing: bool,
    ) -> (io::Result<()>, Buffer) {
        let len = buffer.len();
        let op = buffer.expect(from.len).map(|()| Op::Read { from });
        let (result, mut buffer) = match op.map(|op| (op, self.link.landing(&buffer, is_sparing))) {
            Ok((op, Landing::InPlace)) => self.run(Ok(op), buffer).await,
            Ok((_, landing)) => {
                let bounce = self.bounce.get_or_init(Box::default);
                // Boxed, or every read would have room for it.
                (Box::pin(bounce.read(self, landing, from, &mut buffer[len..])).await, buffer)
            }
            Err(error) => (Err(error), buffer),
        };
        if result.is_err() {
            buffer.resize(len);
        }
        (result, buffer)
    }

    /// Atomically stores `new` in the word at the start of `at` if that holds `expected`, and returns
    /// what it held. The word's address must be a multiple of 8.
    ///
    /// This is atomic with respect to other queue pairs on the same device, not to the peer's CPU.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, the operation may or may not happen.
    pub async fn compare_and_swap(&self, at: Remote, expected: u64, new: u64) -> io::Result<u64> {
        self.atomic(at, Op::CompareAndSwap { at, expected, new }).await
    }

    /// Atomically adds `amount`, wrapping, to the word at the start of `at`, and returns what it held.
    /// Otherwise as [`compare_and_swap`](Self::compare_and_swap).
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, the operation may or may not happen.
    pub async fn fetch_add(&self, at: Remote, amount: u64) -> io::Result<u64> {
        self.atomic(at, Op::FetchAdd { at, amount }).await
    }

    /// Waits for the next message, and copies its bytes to `out`. `None` means that the connection
    /// has ended in an orderly way. Messages that arrived before an end or an error come first.
    ///
    /// Messages land in registered buffers that the queue pair keeps posted, so none has to wait
    /// for this call.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if `out` is too short; the message then stays next in line.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no message is lost.
    pub async fn recv(&self, out: &mut [u8]) -> io::Result<Option<Message>> {
        let _turn = self.receiving.lock().await;
        poll_fn(|cx| budget::spend(cx, |cx| self.link.poll_recv(cx, out))).await
    }

    /// Lets this peer, and no other, access `region` in the ways that the region allows.
    ///
    /// # Errors
    ///
    /// `OutOfMemory` if the locked-memory limit has no room for the region, and
    /// `QuotaExceeded` if the connection has 1,024 grants, counting one for each GiB of
    /// [the program's own memory](Region::from_raw_parts). `Unsupported` if this peer or device cannot
    /// reach that kind of memory.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: dropping the future revokes the grant.
    pub async fn grant(&self, region: &Region) -> io::Result<Grant> {
        self.grant_range(region, 0..region.len()).await
    }

    /// As [`grant`](Self::grant), for a peer that needs only `range`. It may well be able to reach the
    /// rest too. This saves work only for a region of over 2 GiB, which may take a key for each GiB.
    ///
    /// # Errors
    ///
    /// As for `grant`, and `InvalidInput` if `range` is not within the region.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: dropping the future revokes the grant.
    pub async fn grant_range(&self, region: &Region, range: Range<usize>) -> io::Result<Grant> {
        if range.start > range.end || range.end > region.len() {
            return Err(invalid(format!("{range:?} is not within {} bytes", region.len())));
        }
        self.room(false).await?;
        let Some(pieces) = region.pieces(&range) else {
            return self.link.clone().grant(region, range).await;
        };
        let grant = async |(offset, piece): (usize, Region)| {
            self.link.clone().grant(&piece, 0..piece.len()).await.map(|grant| (offset, grant))
        };
        Ok(Grant::of_pieces(self.link.clone(), try_join_all(pieces.map(grant)).await?))
    }

    /// Whether granting a region again and [releasing](Grant::release) it take no call to the driver.
    /// If not, each grant registers the whole region, so keep grants for as long as you can.
    pub fn has_cheap_grants(&self) -> bool {
        self.link.has_cheap_grants()
    }

    /// Whether [`read_sparingly`](Self::read_sparingly) needs no copy for a buffer that is pinned.
    /// It does not over iWARP, or on an [isolated](Options::isolated) connection.
    pub fn reads_in_place(&self) -> bool {
        self.link.reads_in_place()
    }

    /// Waits until every operation that has started is complete. Later ones wait for this.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: it only observes.
    pub async fn flush(&self) -> io::Result<()> {
        // Operations that start later wait, or a busy connection might never be without one.
        let _turn = self.starting.lock().await;
        poll_fn(|cx| self.link.poll_flush(cx)).await
    }

    /// Starts no more operations. In the background, those that have started get 10 s to complete,
    /// and then the connection ends.
    pub fn close(&self) {
        self.link.close();
    }

    /// Starts to send a copy of `message`. Should that fail, the connection ends with the error.
    pub fn poll_send(&self, cx: &mut Context<'_>, message: &[u8]) -> Poll<io::Result<()>> {
        let op = check_message(message.len())?;
        ready!(self.poll_room(cx, true))?;
        Poll::Ready(self.link.copy(op, &mut Gather::new(&[IoSlice::new(message)], usize::MAX)))
    }

    /// Starts to write a copy of as much of `data` as fits in `to`, and returns how many bytes it
    /// took. Should the write fail, the connection ends with the error.
    ///
    /// It takes fewer if the send queue fills up, or 512 KiB of copies are in flight, and in that
    /// case does not send the `immediate`. Since nobody waits for these writes, few of them cost a
    /// completion, which makes this the fastest way to move small data.
    pub fn poll_write(
        &self,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
        to: Remote,
        immediate: Option<u32>,
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_room(cx, immediate.is_some()))?;
        let mut data = Gather::new(data, usize::try_from(to.len).unwrap_or(usize::MAX));
        let len = data.len();
        self.link.copy(Op::Write { to, immediate }, &mut data)?;
        Poll::Ready(Ok(len - data.len()))
    }

    /// Like [`poll_write`](Self::poll_write), but the device reads `range` of `buffer` itself, and a
    /// clone keeps that alive and unchanged meanwhile. If it [cannot be pinned](Self::poll_pin), it
    /// is copied after all.
    ///
    /// # Panics
    ///
    /// If `range` is not within the buffer.
    pub fn poll_write_shared(
        &self,
        cx: &mut Context<'_>,
        buffer: &Arc<Buffer>,
        range: Range<usize>,
        to: Remote,
        immediate: Option<u32>,
    ) -> Poll<io::Result<usize>> {
        let len = (buffer[range.clone()].len() as u64).min(to.len) as usize;
        ready!(self.poll_pin(cx, buffer));
        ready!(self.poll_room(cx, immediate.is_some()))?;
        Poll::Ready(self.link.lend(
            Op::Write { to, immediate },
            buffer,
            range.start..range.start + len,
        ))
    }

    /// Registers `buffer` for this connection, unless that would take memory that the process
    /// [cannot spare](super::can_spare). Returns whether operations can now use it as it is.
    ///
    /// It blocks the core while it registers. [`poll_pin`](Self::poll_pin) does not.
    pub fn try_pin(&self, buffer: &Buffer) -> bool {
        self.link.try_pin(buffer)
    }

    /// Has another thread register `buffer`, if it is not registered yet, and resolves to whether
    /// operations can now use it as it is. It registers nothing that the process
    /// [cannot spare](super::can_spare), and nothing for an [isolated](Options::isolated) connection.
    pub fn poll_pin(&self, cx: &mut Context<'_>, buffer: &Buffer) -> Poll<bool> {
        self.link.poll_pin(cx, buffer)
    }

    /// Polls [`recv`](Self::recv).
    pub fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<Option<Message>>> {
        self.link.poll_recv(cx, out)
    }

    /// Polls [`flush`](Self::flush).
    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.link.poll_flush(cx)
    }

    fn poll_room(&self, cx: &mut Context<'_>, notifies: bool) -> Poll<io::Result<()>> {
        budget::spend(cx, |cx| self.link.poll_room(cx, notifies))
    }

    async fn room(&self, notifies: bool) -> io::Result<()> {
        let _turn = self.starting.lock().await;
        poll_fn(|cx| self.poll_room(cx, notifies)).await
    }

    pub(super) async fn run(&self, op: io::Result<Op>, buffer: Buffer) -> (io::Result<()>, Buffer) {
        let ready = async {
            let op = op?;
            self.room(op.notifies()).await.map(|()| op)
        };
        let op = match ready.await {
            Ok(op) => op,
            Err(error) => return (Err(error), buffer),
        };
        let (ticket, receipt) = self.link.outcomes().open();
        self.link.start(op, buffer, ticket);
        let (result, buffer) = receipt.await;
        (result, buffer.expect("an operation returns its buffer"))
    }

    async fn atomic(&self, at: Remote, op: Op) -> io::Result<u64> {
        const WORD: usize = size_of::<u64>();
        if at.len < WORD as u64 || !at.addr.is_multiple_of(WORD as u64) {
            return Err(invalid(format!("{at:?} does not start with an aligned word of 8 bytes")));
        }
        let (result, word) = self.run(Ok(op), Buffer::zeroed(WORD)?).await;
        result.map(|()| u64::from_ne_bytes(word[..].try_into().expect("it keeps its length")))
    }
}

fn check_message(len: usize) -> io::Result<Op> {
    if len > MAX_MESSAGE {
        return Err(invalid(format!("a message has at most {MAX_MESSAGE} bytes, not {len}")));
    }
    Ok(Op::Send)
}

fn check_write(len: usize, to: Remote, immediate: Option<u32>) -> io::Result<Op> {
    if len as u64 > to.len {
        return Err(invalid(format!("cannot write {len} bytes into {} remote bytes", to.len)));
    }
    Ok(Op::Write { to, immediate })
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        self.close();
    }
}

impl fmt::Debug for QueuePair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueuePair").finish_non_exhaustive()
    }
}
