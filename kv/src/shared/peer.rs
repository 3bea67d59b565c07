//! The other end of a connection.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};

use crate::config::{Primary, Transport};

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
    /// A client that has connected over TCP or RDMA.
    pub(crate) fn remote(transport: Transport, from: SocketAddr, to: SocketAddr) -> Self {
        Self { transport, route: Route::Network { from, to }, fd: -1 }
    }

    /// A client that has connected to the socket at `path`.
    pub(crate) fn local(transport: Transport, path: &Path) -> Self {
        Self { transport, route: Route::Local(path.into()), fd: -1 }
    }

    pub(crate) fn with_socket(self, socket: &impl AsRawFd) -> Self {
        Self { fd: socket.as_raw_fd(), ..self }
    }

    /// A primary, which we have connected to. Our own end is not known.
    pub(crate) fn primary(transport: Transport, primary: &Primary) -> Self {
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

    /// How `MONITOR` names it.
    pub(crate) fn origin(&self) -> String {
        match self.route {
            Route::Network { .. } => self.address(),
            Route::Local(_) => format!("unix:{}", self.address().trim_end_matches(":0")),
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
    pub(crate) fn is_local(&self) -> bool {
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
