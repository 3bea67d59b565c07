//! From settings to the places to listen on.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::{fmt, io, mem};

use crate::config::{BindAddress, Config, Transport, resolve};

/// One place to listen on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Endpoint {
    Tcp(SocketAddr),
    Tls(SocketAddr),
    Unix(PathBuf),
    Rdma(SocketAddr),
    Shm(PathBuf),
    Bus(SocketAddr),
    Metrics(SocketAddr),
}

/// An endpoint that the settings ask for.
pub(super) struct Wanted {
    pub(super) endpoint: Endpoint,
    /// To be skipped if this machine does not have the address.
    pub(super) optional: bool,
}

impl Endpoint {
    /// `None` if it is not for clients.
    pub(super) fn transport(&self) -> Option<Transport> {
        match self {
            Self::Tcp(_) | Self::Tls(_) => Some(Transport::Tcp),
            Self::Unix(_) => Some(Transport::Unix),
            Self::Rdma(_) => Some(Transport::Rdma),
            Self::Shm(_) => Some(Transport::Shm),
            Self::Bus(_) | Self::Metrics(_) => None,
        }
    }

    /// Whether they differ at most in their addresses.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        mem::discriminant(self) == mem::discriminant(other)
    }

    /// Whether listening on one may keep us from listening on the other.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (
                Self::Tcp(a) | Self::Tls(a) | Self::Bus(a) | Self::Metrics(a),
                Self::Tcp(b) | Self::Tls(b) | Self::Bus(b) | Self::Metrics(b),
            )
            | (Self::Rdma(a), Self::Rdma(b)) => {
                a == b
                    || (a.port() == b.port()
                        && (a.ip().is_unspecified() || b.ip().is_unspecified()))
            }
            _ => false,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "TCP {address}"),
            Self::Tls(address) => write!(f, "TLS {address}"),
            Self::Unix(path) => write!(f, "Unix socket {path:?}"),
            Self::Rdma(address) => write!(f, "RDMA {address}"),
            Self::Shm(path) => write!(f, "shm socket {path:?}"),
            Self::Bus(address) => write!(f, "the cluster's bus {address}"),
            Self::Metrics(address) => write!(f, "http://{address}/metrics"),
        }
    }
}

/// Every endpoint that `config` asks for.
pub(super) async fn wanted(config: &Config) -> io::Result<Vec<Wanted>> {
    let everywhere = BindAddress::everywhere();
    let rdma_bind = if config.rdma_bind.is_empty() { &everywhere } else { &config.rdma_bind };
    let mut wanted = on_port(config.port, &config.bind, Endpoint::Tcp).await?;
    wanted.extend(on_port(config.tls.port, &config.bind, Endpoint::Tls).await?);
    wanted.extend(on_port(config.rdma_port.unwrap_or(0), rdma_bind, Endpoint::Rdma).await?);
    wanted.extend(on_port(config.cluster.bus_port, &config.bind, Endpoint::Bus).await?);
    wanted.extend(on_port(config.metrics_port, &config.metrics_bind, Endpoint::Metrics).await?);
    let unix = config.unix_socket.as_ref().map(|path| Endpoint::Unix(config.dir.join(path)));
    let shm = config.shm_socket.as_ref().map(|path| Endpoint::Shm(config.dir.join(path)));
    wanted.extend(unix.into_iter().chain(shm).map(|endpoint| Wanted { endpoint, optional: false }));
    Ok(wanted)
}

async fn on_port(
    port: u16,
    addresses: &[BindAddress],
    endpoint: fn(SocketAddr) -> Endpoint,
) -> io::Result<Vec<Wanted>> {
    let mut wanted = Vec::new();
    for &BindAddress { ref host, optional } in addresses.iter().filter(|_| port != 0) {
        match resolve(host, port).await {
            Ok(address) => wanted.push(Wanted { endpoint: endpoint(address), optional }),
            Err(_) if optional => {}
            Err(error) => {
                return Err(io::Error::new(
                    error.kind(),
                    format!("cannot resolve {host}: {error}"),
                ));
            }
        }
    }
    Ok(wanted)
}
