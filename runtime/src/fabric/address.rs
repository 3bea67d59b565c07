//! Where a listener is, and on which fabric.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use super::invalid;

/// Where a listener is, and on which fabric.
///
/// As text, it is `rdma://192.0.2.1:7000` or `rdma://[2001:db8::1]:7000`, or `shm:///run/app.shm`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Address {
    /// The IP address of an RDMA device, and a port. TCP's ports are separate.
    Rdma(SocketAddr),
    /// The path of a Unix socket, through which two processes set up shared memory.
    Shm(PathBuf),
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self::Rdma(address)
    }
}

impl From<&Self> for Address {
    fn from(address: &Self) -> Self {
        address.clone()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rdma(address) => write!(f, "rdma://{address}"),
            Self::Shm(path) => write!(f, "shm://{}", path.display()),
        }
    }
}

impl FromStr for Address {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        match text.split_once("://") {
            Some(("rdma", address)) => address.parse().ok().map(Self::Rdma),
            Some(("shm", path)) if !path.is_empty() => Some(Self::Shm(path.into())),
            _ => None,
        }
        .ok_or_else(|| invalid(format!("{text:?} is not of the form rdma://IP:PORT or shm://PATH")))
    }
}
