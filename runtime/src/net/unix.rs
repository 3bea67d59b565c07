//! Unix stream sockets.

use std::fmt;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use super::listener::Listener;
use super::socket::{Connected, connect, stream_traits};

/// Accepts connections on a Unix socket. Dropping it leaves the socket's file in place.
pub struct UnixListener(Listener);

impl UnixListener {
    /// Creates the socket at `path`, and listens on it.
    ///
    /// # Errors
    ///
    /// If `path` exists, or cannot be created.
    pub fn bind(path: impl AsRef<Path>) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        Listener::new(socket).map(Self)
    }

    /// Waits for a connection, to be served on this core.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no connection is lost.
    pub async fn accept(&self) -> io::Result<UnixStream> {
        UnixStream::from_std(self.accept_std().await?)
    }

    /// Waits for a connection that can be sent to any core, for [`UnixStream::from_std`] there.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no connection is lost.
    pub async fn accept_std(&self) -> io::Result<std::os::unix::net::UnixStream> {
        Ok(self.0.accept().await?.0.into())
    }
}

impl AsFd for UnixListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket().as_fd()
    }
}

impl fmt::Debug for UnixListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("UnixListener").field(&self.as_fd()).finish()
    }
}

/// A connection over a Unix socket. The [module](super) describes its reads and writes.
pub struct UnixStream(Connected);

stream_traits!(UnixStream);

impl UnixStream {
    /// Connects to the socket at `path`.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future closes the socket.
    pub async fn connect(path: impl AsRef<Path>) -> io::Result<Self> {
        Connected::new(connect(&SockAddr::unix(path)?, Type::STREAM).await?).map(Self)
    }

    /// Takes over a connected socket, on this core.
    pub fn from_std(stream: std::os::unix::net::UnixStream) -> io::Result<Self> {
        Connected::new(stream.into()).map(Self)
    }
}
