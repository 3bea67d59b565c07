//! Moving bytes between a stream and a connection's buffers.
//!
//! Whatever a connection waits for, it goes on sending *and* receiving. A client may write a whole
//! pipeline before it reads one reply, and would otherwise wait for us while we wait for it.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rdma_kv_runtime::{current_core, yield_now};

use super::{Input, Reply, Stream};
use crate::config::MIN_QUERY_BUFFER_LIMIT;
use crate::server::Shared;

/// With this many bytes of replies unsent, a client's further requests wait.
const MAX_BACKLOG: usize = 32 << 20;

pub(super) struct Link<S> {
    stream: S,
    pub(super) input: Input,
    pub(super) reply: Reply,
    /// Whether the client has closed its half of the stream.
    ended: bool,
    server: Arc<Shared>,
    core: usize,
}

impl<S: Stream> Link<S> {
    pub(super) fn new(stream: S, server: Arc<Shared>) -> Self {
        let (input, reply) = Default::default();
        Self { stream, input, reply, ended: false, server, core: current_core() }
    }

    /// Sends the replies, and waits for one bounded read. Returns `false` if no more will come.
    pub(super) async fn receive(&mut self) -> io::Result<bool> {
        if self.input.may_have_more() {
            self.give_way().await?;
        }
        poll_fn(|cx| {
            let _ = self.poll_send(cx)?;
            self.poll_receive(cx)
        })
        .await
    }

    /// Sends the replies, and lets the core's other clients have a turn.
    pub(super) async fn give_way(&mut self) -> io::Result<()> {
        let _ = poll_fn(|cx| Poll::Ready(self.poll_send(cx))).await?;
        yield_now().await;
        Ok(())
    }

    /// Waits until the client has taken enough of its replies to be given more.
    pub(super) async fn make_room(&mut self) -> io::Result<()> {
        if self.reply.backlog() < MAX_BACKLOG {
            return Ok(());
        }
        self.until(|link, _| ready_if(link.reply.backlog() < MAX_BACKLOG)).await
    }

    /// Waits for `future`.
    pub(super) async fn during<F: Future + Unpin>(
        &mut self,
        mut future: F,
    ) -> io::Result<F::Output> {
        self.until(|_, cx| Pin::new(&mut future).poll(cx)).await
    }

    /// Sends the last replies, ignoring what still arrives.
    pub(super) async fn finish(mut self) -> io::Result<()> {
        self.until(|link, _| {
            link.input.restart_at(link.input.bytes().len());
            ready_if(link.reply.backlog() == 0)
        })
        .await
    }

    async fn until<T>(
        &mut self,
        mut done: impl FnMut(&mut Self, &mut Context<'_>) -> Poll<T>,
    ) -> io::Result<T> {
        poll_fn(|cx| {
            let _ = self.poll_send(cx)?;
            if let Poll::Ready(output) = done(self, cx) {
                return Poll::Ready(Ok(output));
            }
            if ready!(self.poll_receive(cx))? {
                // One read a turn.
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await
    }

    /// Ready once every reply is with the stream.
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.reply.backlog() > 0 {
            let count = ready!(self.reply.poll_write_to(&mut self.stream, cx))?;
            self.server.traffic.core(self.core).bytes_out.add(count);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        if !self.ended {
            let count = ready!(self.input.poll_read_from(&mut self.stream, cx))?;
            let traffic = self.server.traffic.core(self.core);
            traffic.reads.add(1);
            traffic.bytes_in.add(count);
            self.ended = count == 0;
            self.check_input()?;
        }
        Poll::Ready(Ok(!self.ended))
    }

    fn check_input(&self) -> io::Result<()> {
        let waiting = self.input.bytes().len();
        // The first comparison keeps ordinary requests away from the settings' lock.
        if waiting > MIN_QUERY_BUFFER_LIMIT && waiting > self.server.config().query_buffer_limit {
            let reason = "its input is over client-query-buffer-limit";
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, reason));
        }
        Ok(())
    }
}

fn ready_if(condition: bool) -> Poll<()> {
    if condition { Poll::Ready(()) } else { Poll::Pending }
}
