//! A queue pair and its ledger: what the stream's owner and its two tasks share.

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use rdma_kv_runtime::fabric::{Message, QueuePair, Region, Remote};
use rdma_kv_runtime::time::sleep_until;

use super::control::{self, Control};
use super::ledger::{Ledger, Role};
use super::rx::{Rx, Sizing};

pub(super) struct Channel {
    pub(super) queue_pair: QueuePair,
    rx: RefCell<Rx>,
    /// The size for the next RX buffer, while the last is used up and has yet to be replaced.
    wanted_rx: Cell<Option<usize>>,
    resizer: Parked,
    ledger: RefCell<Ledger>,
    /// `Ok` if the peer simply disconnected.
    ending: OnceCell<io::Result<()>>,
    /// Whether anything was sent since the last tick of the keepalive task.
    sent: Cell<bool>,
    reader: Parked,
    writer: Parked,
    pump: Parked,
    closer: Parked,
}

/// A task that waits.
#[derive(Default)]
struct Parked(Cell<Option<Waker>>);

impl Parked {
    fn park<T>(&self, cx: &Context<'_>) -> Poll<T> {
        let mut waker = self.0.take();
        waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        self.0.set(waker);
        Poll::Pending
    }

    fn wake(&self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }
}

impl Channel {
    pub(super) async fn open(
        queue_pair: QueuePair,
        rx: Region,
        role: Role,
        sizing: Sizing,
    ) -> io::Result<Self> {
        let rx = Rx::open(&queue_pair, rx, sizing).await?;
        let mut ledger = Ledger::new(role);
        ledger.offer(rx.grant.remote());
        let channel = Self {
            queue_pair,
            rx: RefCell::new(rx),
            wanted_rx: Cell::new(None),
            resizer: Parked::default(),
            ledger: RefCell::new(ledger),
            ending: OnceCell::new(),
            sent: Cell::new(false),
            reader: Parked::default(),
            writer: Parked::default(),
            pump: Parked::default(),
            closer: Parked::default(),
        };
        // Before any data, so that a peer has our offer even if we answer and hang up at once.
        poll_fn(|cx| channel.poll_outbox(cx)).await?;
        Ok(channel)
    }

    /// Changes the ledger, and has the pump send whatever that puts in the outbox.
    pub(super) fn with_ledger<R>(&self, change: impl FnOnce(&mut Ledger) -> R) -> R {
        let ledger = &mut *self.ledger.borrow_mut();
        let result = change(ledger);
        if self.ending.get().is_some() {
            ledger.end();
        } else if !ledger.outbox.is_empty() {
            self.pump.wake();
        }
        result
    }

    pub(super) fn poll_read(&self, cx: &Context<'_>, out: &mut [u8]) -> Poll<io::Result<usize>> {
        let count = self.with_ledger(|ledger| {
            let next = ledger.inbound.consume(out.len());
            let rx = &mut *self.rx.borrow_mut();
            rx.region.read(next.start, &mut out[..next.len()]);
            if !next.is_empty() && ledger.inbound.is_used_up() {
                self.wanted_rx.set(rx.next_size());
                if self.wanted_rx.get().is_some() {
                    self.resizer.wake()
                } else {
                    ledger.offer(rx.grant.remote())
                }
            }
            next.len()
        });
        match self.ending.get() {
            _ if count > 0 || out.is_empty() => Poll::Ready(Ok(count)),
            Some(Ok(())) => Poll::Ready(Ok(0)),
            Some(Err(_)) => Poll::Ready(Err(self.error())),
            None => self.reader.park(cx),
        }
    }

    pub(super) fn poll_write(
        &self,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len = data.iter().fold(0usize, |len, slice| len.saturating_add(slice.len()));
        self.poll_put(cx, len, true, |cx, to, immediate| {
            self.queue_pair.poll_write(cx, data, to, immediate)
        })
    }

    /// Has `write` put up to `len` bytes in the peer's buffer. Unless they fill it, the peer is told
    /// of them only if they are the `last` for now.
    #[inline]
    pub(super) fn poll_put(
        &self,
        cx: &mut Context<'_>,
        len: usize,
        last: bool,
        write: impl FnOnce(&mut Context<'_>, Remote, Option<u32>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if self.ending.get().is_some() {
            return Poll::Ready(Err(self.error()));
        }
        self.with_ledger(|ledger| {
            if len == 0 && !ledger.outbound.has_unannounced() {
                return Poll::Ready(Ok(0));
            }
            if ledger.outbound.is_full() || !ledger.has_credit() {
                return self.writer.park(cx);
            }
            let plan = ledger.outbound.plan(len, last);
            let count = ready!(write(cx, plan.to, plan.immediate))?;
            if ledger.outbound.wrote(&plan, count) {
                ledger.receive_used();
            }
            self.sent.set(true);
            Poll::Ready(Ok(count))
        })
    }

    /// Tells the peer of the bytes that a short write has left without an immediate.
    pub(super) fn poll_announce(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.has_unannounced() {
            self.poll_write(cx, &[]).map_ok(drop)
        } else {
            Poll::Ready(Ok(()))
        }
    }

    pub(super) fn has_unannounced(&self) -> bool {
        self.ledger.borrow().outbound.has_unannounced()
    }

    pub(super) fn rx_size(&self) -> usize {
        self.rx.borrow().region.len()
    }

    pub(super) fn is_over(&self) -> bool {
        self.ending.get().is_some()
    }

    pub(super) async fn ended(&self) {
        poll_fn(|cx| if self.is_over() { Poll::Ready(()) } else { self.closer.park(cx) }).await;
    }

    pub(super) fn error(&self) -> io::Error {
        match self.ending.get() {
            Some(Err(error)) => io::Error::new(error.kind(), error.to_string()),
            _ => io::Error::new(io::ErrorKind::BrokenPipe, "the connection is closed"),
        }
    }

    pub(super) fn end(&self, ending: io::Result<()>) {
        self.with_ledger(|_| self.ending.get_or_init(|| ending));
        self.queue_pair.close();
        self.reader.wake();
        self.writer.wake();
        self.closer.wake();
    }

    /// Receives and answers messages until the connection ends. It never waits for the stream's owner,
    /// and never stops receiving in order to send, so two ends cannot hold each other up.
    pub(super) async fn pump(&self) -> io::Result<()> {
        let mut bytes = [0; 2 * control::LEN];
        loop {
            let next = poll_fn(|cx| {
                // If sending fails, receiving says why, after the messages that came before.
                let _ = self.poll_outbox(cx);
                let _ = self.pump.park::<()>(cx);
                self.queue_pair.poll_recv(cx, &mut bytes)
            });
            match next.await? {
                Some(Message::Immediate(count)) => {
                    self.ledger.borrow_mut().immediate(count)?;
                    self.rx.borrow_mut().count_message();
                    self.reader.wake();
                }
                Some(Message::Data(len)) => {
                    self.ledger.borrow_mut().control(&bytes[..len])?;
                    self.writer.wake();
                }
                None => return Ok(()),
            }
        }
    }

    pub(super) fn poll_outbox(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let ledger = &mut *self.ledger.borrow_mut();
        while let Some(message) = ledger.outbox.front() {
            ready!(self.queue_pair.poll_send(cx, &message.encode()))?;
            ledger.control_sent();
            self.sent.set(true);
        }
        Poll::Ready(Ok(()))
    }

    /// Replaces the RX buffer whenever the reader asks for that. If it cannot, the old one serves again.
    pub(super) async fn resize(&self) {
        loop {
            let len = poll_fn(|cx| {
                self.wanted_rx.take().map_or_else(|| self.resizer.park(cx), Poll::Ready)
            })
            .await;
            let resized = self.rx.borrow().resized(&self.queue_pair, len);
            // Boxed, since most connections never get here.
            if let Ok(rx) = Box::pin(resized).await {
                self.rx.replace(rx);
            }
            self.with_ledger(|ledger| ledger.offer(self.rx.borrow().grant.remote()));
        }
    }

    /// Sends something at least once in each `period`, since only a send finds out that a peer is gone.
    pub(super) async fn keep_alive(&self, period: Duration) -> io::Result<()> {
        loop {
            sleep_until(next_tick(period / 2)).await;
            if self.sent.take() {
                continue;
            }
            poll_fn(|cx| self.poll_sign_of_life(cx)).await?;
            // So there is only ever one in flight.
            self.queue_pair.flush().await?;
            self.sent.set(true);
        }
    }

    fn poll_sign_of_life(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_ledger(|ledger| {
            if !ledger.take_keepalive() {
                return self.queue_pair.poll_write(cx, &[], Remote::default(), None).map_ok(drop);
            }
            ready!(self.queue_pair.poll_send(cx, &Control::Keepalive.encode()))?;
            ledger.receive_used();
            Poll::Ready(Ok(()))
        })
    }
}

/// All streams tick together, so an idle core wakes once for them all.
fn next_tick(interval: Duration) -> Instant {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    let (epoch, now) = (*EPOCH, Instant::now());
    now + interval - Duration::from_nanos(((now - epoch).as_nanos() % interval.as_nanos()) as u64)
}
