//! What differs between TCP, Unix sockets, RDMA and shared memory. From the first byte on, nothing does.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs, io, net, os};

use rdma_kv_protocol::internal::{ByteStream, DIRECT_TRANSFER, FEATURE_PAGE};
use rdma_kv_protocol::stream::{self, StreamOptions};
use rdma_kv_runtime::fabric;
use rdma_kv_runtime::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use socket2::{SockRef, TcpKeepalive};

use crate::Config;
use crate::config::Primary;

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
#[derive(Clone)]
pub(crate) struct Peer {
    transport: Transport,
    route: Route,
    /// Its socket, or -1.
    pub(crate) fd: RawFd,
}

#[derive(Clone)]
enum Route {
    Network { from: SocketAddr, to: SocketAddr },
    Local(PathBuf),
}

impl Peer {
    /// A primary, which we have connected to. Our own end is not known.
    pub(super) fn primary(transport: Transport, primary: &Primary) -> Self {
        let unknown = IpAddr::from(Ipv4Addr::UNSPECIFIED);
        let route = match transport {
            Transport::Unix | Transport::Shm => Route::Local(primary.host.clone().into()),
            Transport::Tcp | Transport::Rdma => Route::Network {
                from: (primary.host.parse().unwrap_or(unknown), primary.port).into(),
                to: (unknown, 0).into(),
            },
        };
        Self { transport, route, fd: -1 }
    }

    pub(crate) fn transport(&self) -> Transport {
        self.transport
    }

    pub(crate) fn ip(&self) -> Option<IpAddr> {
        if let Route::Network { from, .. } = self.route { Some(from.ip()) } else { None }
    }

    pub(crate) fn address(&self) -> String {
        if let Route::Network { from, .. } = self.route {
            from.to_string()
        } else {
            self.local_address()
        }
    }

    /// One word, whatever the socket is called.
    pub(crate) fn local_address(&self) -> String {
        match &self.route {
            Route::Network { to, .. } => to.to_string(),
            Route::Local(path) => {
                format!("{}:0", path.display()).replace(|c: char| c == ' ' || c.is_control(), "?")
            }
        }
    }

    /// Whether protected mode lets it in. RDMA devices have no loopback address, so there, as in
    /// Valkey, a local client is one that comes from the address that it connects to.
    pub(super) fn is_local(&self) -> bool {
        match self.route {
            Route::Network { from, to } if self.transport == Transport::Rdma => {
                from.ip() == to.ip()
            }
            Route::Network { from, .. } => from.ip().is_loopback(),
            Route::Local(_) => true,
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.route {
            Route::Local(_) => write!(f, "a client of the {} socket", self.transport),
            Route::Network { from, .. } => write!(f, "the {} client at {from}", self.transport),
        }
    }
}

/// A listener, whose clients are accepted on one core and served on any.
pub(super) trait Listen: 'static {
    /// A client on its way to its core.
    type Arrival: Send;
    type Stream: ByteStream;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)>;

    /// Completes the connection on this core.
    async fn open(arrival: Self::Arrival, config: &Config) -> io::Result<Self::Stream>;
}

impl Listen for TcpListener {
    type Arrival = net::TcpStream;
    type Stream = TcpStream;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)> {
        let (stream, from) = self.accept_std().await?;
        let (route, fd) = (Route::Network { from, to: stream.local_addr()? }, stream.as_raw_fd());
        Ok((stream, Peer { transport: Transport::Tcp, route, fd }))
    }

    async fn open(stream: Self::Arrival, config: &Config) -> io::Result<TcpStream> {
        stream.set_nodelay(true)?;
        if config.tcp_keepalive > 0 {
            // As in Valkey, a silent peer is dropped after twice the period.
            let period = Duration::from_secs(config.tcp_keepalive);
            let probes = TcpKeepalive::new()
                .with_interval((period / 3).max(Duration::from_secs(1)))
                .with_retries(3);
            SockRef::from(&stream).set_tcp_keepalive(&probes.with_time(period))?;
        }
        TcpStream::from_std(stream)
    }
}

/// A Unix listener that removes its file when dropped.
pub(super) struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
}

impl SocketFile {
    /// Replaces a socket that a dead server has left behind, but no other file. A `mode` of 0
    /// leaves the permissions to the umask.
    pub(super) fn bind(path: &Path, mode: u32) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
        let is_dead = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        if is_socket && os::unix::net::UnixStream::connect(path).is_err_and(is_dead) {
            fs::remove_file(path)?;
        }
        let socket = Self { listener: UnixListener::bind(path)?, path: path.into() };
        if mode != 0 {
            fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
        }
        Ok(socket)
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
        let stream = self.listener.accept_std().await?;
        let (route, fd) = (Route::Local(self.path.clone()), stream.as_raw_fd());
        Ok((stream, Peer { transport: Transport::Unix, route, fd }))
    }

    async fn open(stream: Self::Arrival, _: &Config) -> io::Result<UnixStream> {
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
        let (transport, route) = match (addresses, self.address()) {
            (Some((from, to)), _) => (Transport::Rdma, Route::Network { from, to }),
            (None, fabric::Address::Shm(path)) => (Transport::Shm, Route::Local(path.clone())),
            (None, _) => return Err(io::Error::other("an RDMA client has no address")),
        };
        Ok((incoming, Peer { transport, route, fd: -1 }))
    }

    async fn open(incoming: Self::Arrival, config: &Config) -> io::Result<Self::Stream> {
        let options = StreamOptions::new()
            .rx_sizes(config.rx_sizes())
            .features(FEATURE_PAGE, DIRECT_TRANSFER);
        stream::Stream::accept(incoming, &options).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_host_is_local() {
        let is_local = |transport, from: &str| {
            let route = Route::Network {
                from: from.parse().unwrap(),
                to: "192.0.2.1:6379".parse().unwrap(),
            };
            Peer { transport, route, fd: -1 }.is_local()
        };
        let tcp = |from| is_local(Transport::Tcp, from);
        assert!(tcp("127.0.0.2:1") && tcp("[::1]:1"));
        assert!(!tcp("192.0.2.1:1") && !tcp("[2001:db8::1]:1"));

        let rdma = |from| is_local(Transport::Rdma, from);
        assert!(rdma("192.0.2.1:1"));
        assert!(!rdma("192.0.2.2:1") && !rdma("127.0.0.1:1"));
    }
}
