//! An encrypted stream.
//!
//! Callers count on a write needing no flush, but the socket may have no room for records that are
//! already encrypted. A task, the *porter*, then sends the rest. While it lives, it alone writes to
//! the socket, and further writes wait for it.

use std::cell::RefCell;
use std::fmt;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, SystemTime};

use futures::channel::oneshot;
use futures::future::{Either, select};
use futures::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_runtime::spawn;
use rdma_kv_runtime::time::sleep;
use rustls::{CertificateError, Connection, HandshakeKind};

use super::certificate::describe;
use super::errors::broken;
use super::records::{Inbox, poll_send};
use crate::Certificate;

/// The most that one write encrypts, and so the most that waits for the socket.
const MAX_WRITE: usize = 128 << 10;

/// The least that is asked of the socket: the plain text of a full record.
const RECORD: usize = 16 << 10;

/// What an idle stream costs, roughly: its keys, and rustls's buffer.
const BASE_SIZE: usize = 8 << 10;

/// How long a dropped stream waits for its peer to take what was written, as a socket does.
const LINGER: Duration = Duration::from_secs(10);

/// A stream whose handshake is done. An end without a closing alert reads as any other, since all
/// that we send over it says itself where it ends.
pub struct TlsStream {
    link: Rc<RefCell<Link>>,
    inbox: Inbox,
    /// For the next read, since the last one had bytes to return first.
    postponed: Option<io::Error>,
}

struct Link {
    socket: Box<dyn ByteStream>,
    session: Connection,
    porter: Option<Porter>,
    /// Why the porter has given up.
    failure: Option<(ErrorKind, String)>,
}

struct Porter {
    /// Dropped with the stream, which starts the time that the porter has left.
    tether: Option<oneshot::Sender<()>>,
    writer: Option<Waker>,
}

impl TlsStream {
    pub(super) async fn establish<T>(
        mut socket: Box<dyn ByteStream>,
        mut session: Connection,
        mut turn: impl AsyncFnMut() -> T,
    ) -> io::Result<Self> {
        let mut inbox = Inbox::default();
        session.set_buffer_limit(Some(MAX_WRITE));
        while session.is_handshaking() {
            poll_fn(|cx| poll_send(cx, &mut session, &mut socket)).await?;
            if !poll_fn(|cx| inbox.poll_fill(cx, &mut socket, RECORD)).await? {
                let reason = "the other end has hung up in the TLS handshake";
                return Err(io::Error::new(ErrorKind::UnexpectedEof, reason));
            }
            // Many may be waiting for a turn, and should not each hold a buffer of the full size.
            inbox.shrink();
            let turn = turn().await;
            let step = inbox.feed(&mut session);
            drop(turn);
            if let Err(error) = step {
                // The alert tells the other end why.
                let _ = poll_fn(|cx| poll_send(cx, &mut session, &mut socket)).await;
                let _ = socket.close().await;
                return Err(error);
            }
        }
        // Or a client that keeps resuming could outlast its certificate.
        if session.handshake_kind() == Some(HandshakeKind::Resumed)
            && let Some([certificate, ..]) = session.peer_certificates()
            && describe(certificate).is_some_and(|it| it.expires < SystemTime::now())
        {
            return Err(broken(CertificateError::Expired.into()));
        }
        poll_fn(|cx| poll_send(cx, &mut session, &mut socket)).await?;
        let link = Link { socket, session, porter: None, failure: None };
        Ok(Self { link: Rc::new(RefCell::new(link)), inbox, postponed: None })
    }

    /// The one that the other end has presented.
    pub fn peer_certificate(&self) -> Option<Certificate> {
        describe(self.link.borrow().session.peer_certificates()?.first()?)
    }

    /// Sees to it that the records which rustls has ready are sent.
    fn dispatch(&self, cx: &mut Context<'_>) -> io::Result<()> {
        let link = &mut *self.link.borrow_mut();
        if link.porter.is_none() && link.poll_send(cx)?.is_pending() {
            let (tether, dropped) = oneshot::channel();
            link.porter = Some(Porter { tether: Some(tether), writer: None });
            spawn(carry(self.link.clone(), dropped));
        }
        Ok(())
    }
}

impl Link {
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        poll_send(cx, &mut self.session, &mut self.socket)
    }

    /// Waits until there is no porter.
    fn poll_idle(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        if let Some(porter) = &mut self.porter {
            porter.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(
            self.failure.clone().map_or(Ok(()), |(kind, why)| Err(io::Error::new(kind, why))),
        )
    }
}

/// The porter's task.
async fn carry(link: Rc<RefCell<Link>>, dropped: oneshot::Receiver<()>) {
    let sent = poll_fn(|cx| link.borrow_mut().poll_send(cx));
    let abandoned = pin!(async {
        let _ = dropped.await;
        sleep(LINGER).await;
    });
    if let Either::Left((outcome, _)) = select(sent, abandoned).await {
        let link = &mut *link.borrow_mut();
        link.failure = outcome.err().map(|error| (error.kind(), error.to_string()));
        link.porter.take().and_then(|porter| porter.writer).into_iter().for_each(Waker::wake);
    }
}

impl ByteStream for TlsStream {
    fn pinned_bytes(&self) -> usize {
        let unsent = if self.link.borrow().porter.is_some() { MAX_WRITE } else { 0 };
        BASE_SIZE + self.inbox.size() + unsent
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.postponed.take().map_or(Ok(()), Err)?;
        let (Self { link, inbox, .. }, mut count) = (&mut *self, 0);
        let outcome = loop {
            let Link { socket, session, .. } = &mut *link.borrow_mut();
            if count == buf.len() {
                break Poll::Ready(Ok(()));
            }
            match session.reader().read(&mut buf[count..]) {
                Ok(0) => break Poll::Ready(Ok(())),
                Ok(more) => count += more,
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    break Poll::Ready(Err(error));
                }
                Err(_) if count > 0 && inbox.is_empty() && !inbox.may_have_more() => {
                    break Poll::Ready(Ok(()));
                }
                Err(_) => match inbox.poll_fill(cx, socket, buf.len().max(RECORD)) {
                    Poll::Ready(Ok(true)) => {
                        if let Err(error) = inbox.feed(session) {
                            break Poll::Ready(Err(error));
                        }
                    }
                    end => break end.map_ok(drop),
                },
            }
        };
        // A record may have called for an answer. If that cannot be sent, the next write says so.
        let _ = self.dispatch(cx);
        match outcome {
            Poll::Ready(Err(error)) if count > 0 => {
                self.postponed = Some(error);
                Poll::Ready(Ok(count))
            }
            _ if count > 0 => Poll::Ready(Ok(count)),
            outcome => outcome.map_ok(|()| 0),
        }
    }
}

impl AsyncWrite for TlsStream {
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
        ready!(self.link.borrow_mut().poll_idle(cx))?;
        let count = self.link.borrow_mut().session.writer().write_vectored(bufs)?;
        Poll::Ready(self.dispatch(cx).map(|()| count))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let link = &mut *self.link.borrow_mut();
        ready!(link.poll_idle(cx))?;
        Pin::new(&mut link.socket).poll_flush(cx)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.link.borrow_mut().session.send_close_notify();
        self.dispatch(cx)?;
        let link = &mut *self.link.borrow_mut();
        ready!(link.poll_idle(cx))?;
        Pin::new(&mut link.socket).poll_close(cx)
    }
}

impl Drop for TlsStream {
    fn drop(&mut self) {
        let link = &mut *self.link.borrow_mut();
        link.session.send_close_notify();
        match &mut link.porter {
            Some(porter) => porter.tether = None,
            // The alert is a courtesy, and worth no wait.
            None => drop(link.poll_send(&mut Context::from_waker(Waker::noop()))),
        }
    }
}

impl fmt::Debug for TlsStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsStream").finish_non_exhaustive()
    }
}
