//! Opening a byte stream to a server.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;

use rdma_kv_protocol::internal::{BATCHES, ByteStream, DIRECT_TRANSFER, FEATURE_PAGE};
use rdma_kv_protocol::stream::{Stream, StreamOptions};
use rdma_kv_runtime::fabric::Address;
use rdma_kv_runtime::net::{TcpStream, UnixStream};
use rdma_kv_runtime::spawn_blocking;
use rdma_kv_tls::TlsStream;

use super::options::Target;
use super::{Options, TlsOptions};

const SHM_RX_SIZES: RangeInclusive<usize> = 64 << 10..=1 << 20;

/// Connects to where `options` say, and sends no command.
pub async fn open_stream(options: &Options) -> io::Result<Box<dyn ByteStream>> {
    let failed = |error: io::Error| {
        io::Error::new(error.kind(), format!("cannot connect to {options}: {error}"))
    };
    let stream = async |address: Address| {
        // Valkey does not survive a change of size, but it has no shared memory.
        let options = match (&address, options.traffic_class) {
            (Address::Shm(_), _) => StreamOptions::new().rx_sizes(SHM_RX_SIZES),
            (_, Some(class)) => StreamOptions::new().traffic_class(class),
            _ => StreamOptions::new(),
        };
        let mut stream = Stream::connect(address, &options).await?;
        // A server that turns us away hangs up first, and its reason is in the stream.
        let _ = stream.negotiate(FEATURE_PAGE, DIRECT_TRANSFER | BATCHES).await;
        io::Result::Ok(stream)
    };
    if let Some(tls) = options.tls_options() {
        // Boxed, or every client would have room for the handshake.
        return Ok(Box::new(Box::pin(open_tls(&options.target, tls)).await.map_err(failed)?));
    }
    Ok(match &options.target {
        Target::Tcp(host, port) => Box::new(open_tcp(host, *port).await.map_err(failed)?),
        Target::Unix(path) => Box::new(UnixStream::connect(path).await.map_err(failed)?),
        Target::Rdma(host, port) => {
            let addresses = resolve(host, *port).await.map_err(failed)?;
            Box::new(
                first_of(addresses, async |address: SocketAddr| stream(address.into()).await)
                    .await?,
            )
        }
        Target::Shm(path) => Box::new(stream(Address::Shm(path.clone())).await?),
    })
}

async fn open_tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    let stream = first_of(resolve(host, port).await?, TcpStream::connect).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn open_tls(target: &Target, tls: &TlsOptions) -> io::Result<TlsStream> {
    let Target::Tcp(host, port) = target else {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "TLS runs only over TCP"));
    };
    let (connector, name) = (tls.connector().await?, tls.server_name.as_ref().unwrap_or(host));
    connector.connect(Box::new(open_tcp(host, *port).await?), name).await
}

async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if let Ok(ip) = host.parse::<IpAddr>() {
        return Ok(vec![(ip, port).into()]);
    }
    let name = (host.to_owned(), port);
    spawn_blocking(move || name.to_socket_addrs()).await?.map(Vec::from_iter)
}

async fn first_of<S>(
    addresses: Vec<SocketAddr>,
    connect: impl AsyncFn(SocketAddr) -> io::Result<S>,
) -> io::Result<S> {
    let mut outcome = Err(io::Error::new(io::ErrorKind::NotFound, "the host has no address"));
    for address in addresses {
        outcome = connect(address).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
