//! What TCP and Unix streams share: a connected socket, on either backend.

use std::io::{self, Read};
use std::net::Shutdown;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockAddr, Socket, Type};

use super::uring_reader::Reader;
use super::uring_writer::Writer;
use crate::event_loop::Core;
use crate::executor::budget;
use crate::reactor::{Interest, Reactor, Watch};
use crate::time::sleep;

/// How soon to try again when a Unix listener's queue is full, for which there is no event.
const CONNECT_RETRY: Duration = Duration::from_millis(1);

pub(super) enum Connected {
    Uring { socket: Rc<Socket>, reader: Rc<Reader>, writer: Rc<Writer> },
    Epoll(Watch<Socket>),
}

/// Returns a connected, non-blocking socket.
pub(crate) async fn connect(address: &SockAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(address.domain(), kind.nonblocking(), None)?;
    loop {
        match socket.connect(address) {
            Ok(()) => return Ok(socket),
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => break,
            Err(error) if address.is_unix() && error.kind() == io::ErrorKind::WouldBlock => {
                sleep(CONNECT_RETRY).await
            }
            Err(error) => return Err(error),
        }
    }
    let outcome = |socket: &std::os::fd::BorrowedFd<'_>| {
        let socket = socket2::SockRef::from(socket);
        // In this order: a failure shows as "not connected" too.
        let connected = socket.peer_addr().is_ok();
        match socket.take_error()? {
            Some(error) => Err(error),
            None if connected => Ok(()),
            None => Err(io::ErrorKind::WouldBlock.into()),
        }
    };
    Watch::new(std::os::fd::AsFd::as_fd(&socket))?.io(Interest::Write, outcome).await?;
    Ok(socket)
}

impl Connected {
    pub(super) fn new(socket: Socket) -> io::Result<Self> {
        let reactor = Core::with(|core| core.reactor().clone());
        // Older kernels fail an io_uring operation on a non-blocking socket instead of waiting.
        socket.set_nonblocking(matches!(reactor, Reactor::Epoll(_)))?;
        let Reactor::Uring(uring) = reactor else {
            return Watch::new(socket).map(Self::Epoll);
        };
        let socket = Rc::new(socket);
        let reader = Reader::new(socket.clone(), uring.clone());
        Ok(Self::Uring { writer: Writer::new(socket.clone(), uring), reader, socket })
    }

    pub(super) fn socket(&self) -> &Socket {
        match self {
            Self::Uring { socket, .. } => socket,
            Self::Epoll(watch) => watch.get(),
        }
    }

    pub(super) fn poll_read(
        &self,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if buf.is_empty() {
            return Poll::Ready(Ok(0));
        }
        budget::spend(cx, |cx| match self {
            Self::Uring { reader, .. } => reader.poll_read(cx, buf),
            Self::Epoll(watch) => {
                let count =
                    ready!(watch.poll_io(cx, Interest::Read, |mut socket| socket.read(buf)))?;
                if (1..buf.len()).contains(&count) {
                    watch.drained();
                }
                Poll::Ready(Ok(count))
            }
        })
    }

    pub(super) fn poll_write(
        &self,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        budget::spend(cx, |cx| match self {
            Self::Uring { writer, .. } => writer.poll_write(cx, bufs),
            Self::Epoll(watch) => watch.poll_io(cx, Interest::Write, |socket| match bufs {
                [buf] => socket.send_with_flags(buf, libc::MSG_NOSIGNAL),
                _ => {
                    let bufs = &bufs[..bufs.len().min(libc::UIO_MAXIOV as usize)];
                    socket.send_vectored_with_flags(bufs, libc::MSG_NOSIGNAL)
                }
            }),
        })
    }

    pub(super) fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Uring { writer, .. } => writer.poll_flush(cx),
            Self::Epoll(_) => Poll::Ready(Ok(())),
        }
    }

    pub(super) fn poll_close(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(cx))?;
        Poll::Ready(match self.socket().shutdown(Shutdown::Write) {
            Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(()),
            result => result,
        })
    }
}

impl Drop for Connected {
    fn drop(&mut self) {
        if let Self::Uring { reader, writer, .. } = self {
            reader.cancel();
            writer.linger();
        }
    }
}

/// Implements the I/O traits for a newtype of [`Connected`].
macro_rules! stream_traits {
    ($stream:ty) => {
        const _: () = {
            use std::io::{IoSlice, Result};
            use std::os::fd::{AsFd, BorrowedFd};
            use std::pin::Pin;
            use std::task::{Context, Poll};

            impl futures::io::AsyncRead for $stream {
                fn poll_read(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    buf: &mut [u8],
                ) -> Poll<Result<usize>> {
                    self.0.poll_read(cx, buf)
                }
            }

            impl futures::io::AsyncWrite for $stream {
                fn poll_write(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    buf: &[u8],
                ) -> Poll<Result<usize>> {
                    self.0.poll_write(cx, &[IoSlice::new(buf)])
                }

                fn poll_write_vectored(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    bufs: &[IoSlice<'_>],
                ) -> Poll<Result<usize>> {
                    self.0.poll_write(cx, bufs)
                }

                fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
                    self.0.poll_flush(cx)
                }

                fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
                    self.0.poll_close(cx)
                }
            }

            impl AsFd for $stream {
                fn as_fd(&self) -> BorrowedFd<'_> {
                    self.0.socket().as_fd()
                }
            }

            impl std::fmt::Debug for $stream {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.debug_tuple(stringify!($stream)).field(&self.as_fd()).finish()
                }
            }
        };
    };
}
pub(super) use stream_traits;
