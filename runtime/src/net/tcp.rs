//! TCP sockets.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use socket2::{Domain, SockAddr, Socket, Type};

use super::listener::Listener;
use super::socket::{Connected, connect, stream_traits};

/// Accepts TCP connections. Dropping it frees its port at once.
pub struct TcpListener(Listener);

impl TcpListener {
    /// Listens on `address`. An IPv6 address takes no IPv4 connections, so both can share a port.
    ///
    /// # Errors
    ///
    /// If the address is in use, or is not this host's.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        Listener::new(socket).map(Self)
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        internet(self.0.socket().local_addr()?)
    }

    /// Waits for a connection, to be served on this core.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no connection is lost.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, peer) = self.accept_std().await?;
        Ok((TcpStream::from_std(stream)?, peer))
    }

    /// Waits for a connection that can be sent to any core, for [`TcpStream::from_std`] there.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no connection is lost.
    pub async fn accept_std(&self) -> io::Result<(std::net::TcpStream, SocketAddr)> {
        let (socket, peer) = self.0.accept().await?;
        Ok((socket.into(), internet(peer)?))
    }
}

impl AsFd for TcpListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket().as_fd()
    }
}

impl fmt::Debug for TcpListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TcpListener").field(&self.local_addr()).finish()
    }
}

/// A TCP connection. The [module](super) describes its reads and writes.
pub struct TcpStream(Connected);

stream_traits!(TcpStream);

impl TcpStream {
    /// Connects to `address`.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future closes the socket.
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        Connected::new(connect(&address.into(), Type::STREAM).await?).map(Self)
    }

    /// Takes over a connected socket, on this core.
    pub fn from_std(stream: std::net::TcpStream) -> io::Result<Self> {
        Connected::new(stream.into()).map(Self)
    }

    /// This end's address.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        internet(self.0.socket().local_addr()?)
    }

    /// The other end's address.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        internet(self.0.socket().peer_addr()?)
    }

    /// Sets `TCP_NODELAY`. For other options, use the descriptor.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.0.socket().set_tcp_nodelay(nodelay)
    }
}

fn internet(address: SockAddr) -> io::Result<SocketAddr> {
    address.as_socket().ok_or_else(|| io::Error::other("the socket is neither IPv4 nor IPv6"))
}
