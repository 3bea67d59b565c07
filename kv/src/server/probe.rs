//! A client with no transport under it, by which a benchmark measures the rest of the server.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::io::{AsyncRead, AsyncWrite};
use rdma_kv_protocol::internal::ByteStream;

use super::Server;
use crate::command::Session;
use crate::config::Transport;
use crate::connection::ServerConnection;
use crate::shared::Peer;

/// Reads requests from `R`, and drops what is written.
struct Pipe<R>(R);

impl Server {
    /// Runs the requests in `input` on this core, and drops the replies.
    #[doc(hidden)]
    pub async fn probe(&self, input: impl AsyncRead + Unpin) -> io::Result<()> {
        let registration =
            self.shared.clients.list_own(Peer::local(Transport::Unix, "probe".as_ref()));
        let session = Session::new(self.shared.clone(), registration);
        let mut connection = ServerConnection::open(Pipe(input), session).await;
        let outcome = connection.converse().await;
        connection.close(outcome.map(drop)).await
    }
}

impl<R: AsyncRead + Unpin> ByteStream for Pipe<R> {}

impl<R: AsyncRead + Unpin> AsyncRead for Pipe<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl<R> AsyncWrite for Pipe<R> {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}
