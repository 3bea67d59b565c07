//! What differs between TCP, Unix sockets, RDMA and shared memory. From the first byte on, nothing does.

use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io, net, os};

use rdma_kv_protocol::stream::{self, StreamOptions};
use rdma_kv_runtime::fabric;
use rdma_kv_runtime::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use crate::connection::Stream;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transport {
    Tcp,
    Unix,
    Rdma,
    Shm,
}

impl Transport {
    pub(crate) const ALL: [Self; 4] = [Self::Tcp, Self::Unix, Self::Rdma, Self::Shm];
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tcp => "TCP",
            Self::Unix => "Unix",
            Self::Rdma => "RDMA",
            Self::Shm => "shm",
        })
    }
}

/// Where a client connects from.
#[derive(Clone, Copy)]
pub(super) enum Peer {
    Tcp(SocketAddr),
    Unix,
    Rdma { from: SocketAddr, to: SocketAddr },
    Shm,
}

impl Peer {
    pub(super) fn transport(self) -> Transport {
        match self {
            Self::Tcp(_) => Transport::Tcp,
            Self::Unix => Transport::Unix,
            Self::Rdma { .. } => Transport::Rdma,
            Self::Shm => Transport::Shm,
        }
    }

    /// Whether protected mode lets it in. RDMA devices have no loopback address, so there, as in
    /// Valkey, a local client is one that comes from the address that it connects to.
    pub(super) fn is_local(self) -> bool {
        match self {
            Self::Tcp(from) => from.ip().is_loopback(),
            Self::Unix | Self::Shm => true,
            Self::Rdma { from, to } => from.ip() == to.ip(),
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix | Self::Shm => write!(f, "a client of the {} socket", self.transport()),
            Self::Tcp(from) | Self::Rdma { from, .. } => {
                write!(f, "the {} client at {from}", self.transport())
            }
        }
    }
}

/// A listener, whose clients are accepted on one core and served on any.
pub(super) trait Listen: 'static {
    /// A client on its way to its core.
    type Arrival: Send;
    type Stream: Stream;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)>;

    /// Completes the connection on this core, with a receive buffer of `rx_size` if it needs one.
    async fn open(arrival: Self::Arrival, rx_size: usize) -> io::Result<Self::Stream>;
}

impl Listen for TcpListener {
    type Arrival = net::TcpStream;
    type Stream = TcpStream;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)> {
        self.accept_std().await.map(|(stream, from)| (stream, Peer::Tcp(from)))
    }

    async fn open(stream: Self::Arrival, _: usize) -> io::Result<TcpStream> {
        stream.set_nodelay(true)?;
        TcpStream::from_std(stream)
    }
}

/// A Unix listener that removes its file when dropped.
pub(super) struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
}

impl SocketFile {
    /// Replaces a socket that a dead server has left behind, but no other file.
    pub(super) fn bind(path: &Path) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
        let is_dead = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        if is_socket && os::unix::net::UnixStream::connect(path).is_err_and(is_dead) {
            fs::remove_file(path)?;
        }
        Ok(Self { listener: UnixListener::bind(path)?, path: path.into() })
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Somebody may have removed it already.
        let _ = fs::remove_file(&self.path);
    }
}

impl Listen for SocketFile {
    type Arrival = os::unix::net::UnixStream;
    type Stream = UnixStream;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)> {
        self.listener.accept_std().await.map(|stream| (stream, Peer::Unix))
    }

    async fn open(stream: Self::Arrival, _: usize) -> io::Result<UnixStream> {
        UnixStream::from_std(stream)
    }
}

/// Fails unless there is also room for the buffer of one client.
pub(super) fn bind_rdma(address: SocketAddr, rx_size: usize) -> io::Result<fabric::Listener> {
    const SOFT_ROCE: &str = "for Soft-RoCE, run `rdma link add rxe0 type rxe netdev <interface>`";
    let listener = fabric::Listener::bind(address).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => io::Error::new(error.kind(), format!("{error} ({SOFT_ROCE})")),
        _ => error,
    })?;
    StreamOptions::new().rx_size(rx_size).check()?;
    Ok(listener)
}

pub(super) fn bind_shm(path: &Path, mode: u32) -> io::Result<fabric::Listener> {
    let listener = fabric::Listener::bind(fabric::Address::Shm(path.into()))?;
    fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    Ok(listener)
}

impl Listen for fabric::Listener {
    type Arrival = fabric::Incoming;
    type Stream = stream::Stream;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)> {
        let incoming = self.accept().await?;
        let addresses = incoming.peer_addr().zip(incoming.local_addr());
        Ok((incoming, addresses.map_or(Peer::Shm, |(from, to)| Peer::Rdma { from, to })))
    }

    async fn open(incoming: Self::Arrival, rx_size: usize) -> io::Result<Self::Stream> {
        stream::Stream::accept(incoming, &StreamOptions::new().rx_size(rx_size)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_host_is_local() {
        let tcp = |from: &str| Peer::Tcp(from.parse().unwrap()).is_local();
        assert!(tcp("127.0.0.2:1") && tcp("[::1]:1"));
        assert!(!tcp("192.0.2.1:1") && !tcp("[2001:db8::1]:1"));

        let to = "192.0.2.1:6379".parse().unwrap();
        let rdma = |from: &str| Peer::Rdma { from: from.parse().unwrap(), to }.is_local();
        assert!(rdma("192.0.2.1:1"));
        assert!(!rdma("192.0.2.2:1") && !rdma("127.0.0.1:1"));
    }
}
