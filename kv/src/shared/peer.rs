//! The other end of a connection.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rdma_kv_cluster::Audience;

use crate::config::{Primary, Transport};

/// Where a client connects from.
#[derive(Clone)]
pub(crate) struct Peer {
    transport: Transport,
    route: Route,
    /// Its socket, or -1.
    pub(crate) fd: RawFd,
    is_tls: bool,
    /// Set by the handshake, which ends before the client's session begins.
    certified_users: OnceLock<Box<[String]>>,
}

#[derive(Clone)]
enum Route {
    Network { from: SocketAddr, to: SocketAddr },
    Local(PathBuf),
}

impl Peer {
    fn new(transport: Transport, route: Route) -> Self {
        Self { transport, route, fd: -1, is_tls: false, certified_users: OnceLock::new() }
    }

    /// A client that has connected over TCP or RDMA.
    pub(crate) fn remote(transport: Transport, from: SocketAddr, to: SocketAddr) -> Self {
        Self::new(transport, Route::Network { from, to })
    }

    /// A client that has connected to the socket at `path`.
    pub(crate) fn local(transport: Transport, path: &Path) -> Self {
        Self::new(transport, Route::Local(path.into()))
    }

    pub(crate) fn with_socket(self, socket: &impl AsRawFd) -> Self {
        Self { fd: socket.as_raw_fd(), ..self }
    }

    pub(crate) fn with_tls(self) -> Self {
        Self { is_tls: true, ..self }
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
        Self::new(transport, route)
    }

    pub(crate) fn transport(&self) -> Transport {
        self.transport
    }

    /// That of its transport, but for TLS, which counts as TCP everywhere else.
    pub(crate) fn transport_name(&self) -> String {
        if self.is_tls { "TLS".into() } else { self.transport.to_string() }
    }

    pub(crate) fn certify(&self, users: Vec<String>) {
        self.certified_users.get_or_init(|| users.into());
    }

    /// The names that its verified certificate has in the field of `tls-auth-clients-user`. It is
    /// the first of them that is an enabled user. They are any text, and need not be users at all.
    pub(crate) fn certified_users(&self) -> &[String] {
        self.certified_users.get().map_or(&[], |users| users)
    }

    pub(crate) fn ip(&self) -> Option<IpAddr> {
        if let Route::Network { from, .. } = self.route { Some(from.ip()) } else { None }
    }

    /// Which addresses of a cluster's nodes it is told.
    pub(crate) fn audience(&self) -> Audience {
        Audience { tls: self.is_tls, ipv6: self.ip().is_some_and(|ip| ip.to_canonical().is_ipv6()) }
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
            Route::Network { from, .. } => {
                write!(f, "the {} client at {from}", self.transport_name())
            }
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
            Peer::new(transport, route).is_local()
        };
        let tcp = |from| is_local(Transport::Tcp, from);
        assert!(tcp("127.0.0.2:1") && tcp("[::1]:1"));
        assert!(!tcp("192.0.2.1:1") && !tcp("[2001:db8::1]:1"));

        let rdma = |from| is_local(Transport::Rdma, from);
        assert!(rdma("192.0.2.1:1"));
        assert!(!rdma("192.0.2.2:1") && !rdma("127.0.0.1:1"));
    }
}
