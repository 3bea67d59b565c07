//! What differs between TCP, TLS, Unix sockets, RDMA and shared memory. From the first byte on,
//! nothing does.

mod tls;

use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io, net, os};

use rdma_kv_protocol::internal::{BATCHES, ByteStream, DIRECT_TRANSFER, FEATURE_PAGE};
use rdma_kv_protocol::stream::{self, StreamOptions};
use rdma_kv_runtime::fabric;
use rdma_kv_runtime::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use socket2::{SockRef, TcpKeepalive};

pub(super) use self::tls::{Lobby, TlsListener};
use crate::config::{Config, Transport};
use crate::shared::{Client, Peer};

/// A listener, whose clients are accepted on one core and served on any.
pub(super) trait Listen: 'static {
    /// A client on its way to its core.
    type Arrival: Send;
    type Stream: ByteStream;

    /// Whether anybody can have `open` fail, so that not every failure is worth a warning.
    const FAILS_OFTEN: bool = false;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)>;

    /// Completes the connection on this core. There is no `client` for one that is refused.
    async fn open(
        arrival: Self::Arrival,
        config: &Config,
        client: Option<&Client>,
    ) -> io::Result<Self::Stream>;
}

impl Listen for TcpListener {
    type Arrival = net::TcpStream;
    type Stream = TcpStream;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)> {
        let (stream, from) = self.accept_std().await?;
        let peer = Peer::remote(Transport::Tcp, from, stream.local_addr()?).with_socket(&stream);
        Ok((stream, peer))
    }

    async fn open(
        stream: Self::Arrival,
        config: &Config,
        _: Option<&Client>,
    ) -> io::Result<TcpStream> {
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
        let peer = Peer::local(Transport::Unix, &self.path).with_socket(&stream);
        Ok((stream, peer))
    }

    async fn open(stream: Self::Arrival, _: &Config, _: Option<&Client>) -> io::Result<UnixStream> {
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
        let peer = match (addresses, self.address()) {
            (Some((from, to)), _) => Peer::remote(Transport::Rdma, from, to),
            (None, fabric::Address::Shm(path)) => Peer::local(Transport::Shm, path),
            (None, _) => return Err(io::Error::other("an RDMA client has no address")),
        };
        Ok((incoming, peer))
    }

    async fn open(
        incoming: Self::Arrival,
        config: &Config,
        _: Option<&Client>,
    ) -> io::Result<Self::Stream> {
        let options = config.stream_options().features(FEATURE_PAGE, DIRECT_TRANSFER | BATCHES);
        stream::Stream::accept(incoming, &options).await
    }
}
