//! Where and how to connect.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::cluster::Memory;
use super::{Command, Error, Result, TlsOptions, ToArg, Version};

/// More than it takes to fill any link.
const MAX_CONNECTIONS: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Target {
    Tcp(String, u16),
    Rdma(String, u16),
    Unix(PathBuf),
    Shm(PathBuf),
}

/// Where and how to connect. Parse a URL, or start from one of the four transports.
///
/// | URL | Transport |
/// |---|---|
/// | `rdma://HOST[:PORT][/DB]` | RDMA |
/// | `shm://PATH` | Shared memory, through the server's `shmsocket` |
/// | `tcp://HOST[:PORT][/DB]`, or `valkey://` or `redis://` | TCP |
/// | `valkeys://HOST[:PORT][/DB]`, or `rediss://` | TLS over TCP |
/// | `unix://PATH` | A Unix socket |
///
/// The port is 6379 by default. `[USER]:PASSWORD@` may follow `://`, and `?db=N&protocol=3` may end
/// it. So may `connections=N`, `cluster=yes` or `no`, and `traffic-class=N` for RDMA.
/// For TLS it takes `ssl_ca_certs`, `ssl_ca_path`, `ssl_certfile`, `ssl_keyfile`, `ssl_password`,
/// `ssl_check_hostname` and `ssl_cert_reqs`, as redis-py does, and `sni`. They stand for [`TlsOptions`].
/// Write other characters that mean something in a URL as `%XX`.
///
/// It displays as its URL, without the credentials. It and its clones remember the nodes of a cluster
/// that they have led to, so they still lead there when the node that they name has failed.
#[derive(Clone, PartialEq)]
pub struct Options {
    pub(super) target: Target,
    tls: Option<Box<TlsOptions>>,
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    database: u32,
    version: Version,
    pub(super) traffic_class: Option<u8>,
    connections: usize,
    /// `None` to ask the server.
    pub(super) cluster: Option<bool>,
    pub(super) memory: Memory,
    pub(super) connect_timeout: Duration,
    pub(super) timeout: Option<Duration>,
}

impl Options {
    /// Over TCP, to a host name or an IP address.
    pub fn tcp(host: impl Into<String>, port: u16) -> Self {
        Self::new(Target::Tcp(host.into(), port))
    }

    /// Over RDMA, to a host name or an IP address.
    pub fn rdma(host: impl Into<String>, port: u16) -> Self {
        Self::new(Target::Rdma(host.into(), port))
    }

    /// Over a Unix socket.
    pub fn unix(path: impl Into<PathBuf>) -> Self {
        Self::new(Target::Unix(path.into()))
    }

    /// Over shared memory, through the server's `shmsocket`.
    pub fn shm(path: impl Into<PathBuf>) -> Self {
        Self::new(Target::Shm(path.into()))
    }

    fn new(target: Target) -> Self {
        Self {
            target,
            tls: None,
            user: None,
            password: None,
            database: 0,
            version: Version::Resp2,
            traffic_class: None,
            connections: 1,
            cluster: None,
            memory: Memory::default(),
            connect_timeout: Duration::from_secs(10),
            timeout: Some(Duration::from_secs(30)),
        }
    }

    /// Encrypts the connection. Only TCP can be, so with any other transport connecting then fails,
    /// as it does in a build without the feature `tls`.
    pub fn tls(mut self, tls: TlsOptions) -> Self {
        self.tls = Some(Box::new(tls));
        self
    }

    /// The settings of TLS, if it is used.
    pub fn tls_options(&self) -> Option<&TlsOptions> {
        self.tls.as_deref()
    }

    /// The password to authenticate with.
    pub fn password(mut self, password: impl ToArg) -> Self {
        self.password = Some(password.with_bytes(<[u8]>::to_vec));
        self
    }

    /// The user that the password is for, if not `default`.
    pub fn user(mut self, user: impl ToArg) -> Self {
        self.user = Some(user.with_bytes(<[u8]>::to_vec));
        self
    }

    /// The database to select, by default 0.
    pub fn database(mut self, index: u32) -> Self {
        self.database = index;
        self
    }

    /// The version of RESP to speak, by default 2. Typed results are the same in both.
    pub fn version(mut self, version: Version) -> Self {
        self.version = version;
        self
    }

    /// The IP traffic class of an RDMA connection, by which a lossless RoCE network picks its priority.
    /// It is the DSCP times 4, and the server's packets take it too unless the server sets its own.
    /// It has no effect on the other transports.
    pub fn traffic_class(mut self, class: u8) -> Self {
        self.traffic_class = Some(class);
        self
    }

    /// How many connections a [`SendClient`](super::SendClient) makes, to spread its direct calls and
    /// batches over the cores of both ends: 1 to 64, by default 1. It has no effect on the other types.
    pub fn connections(mut self, count: usize) -> Self {
        self.connections = count;
        self
    }

    pub(super) fn connection_count(&self) -> Result<usize> {
        Some(self.connections).filter(|count| (1..=MAX_CONNECTIONS).contains(count)).ok_or_else(
            || Error::Invalid(format!("a client has 1 to {MAX_CONNECTIONS} connections")),
        )
    }

    /// Whether the server is a node of a [cluster](super::Client#clusters). By default a client asks it,
    /// with `HELLO`. With `true`, a client fails to connect to any other server. With `false` it does not
    /// ask, keeps to that one server, and returns its redirects as errors.
    pub fn cluster(mut self, is_cluster: bool) -> Self {
        self.cluster = Some(is_cluster);
        self
    }

    /// The same settings for another node of the cluster.
    pub(super) fn at(&self, target: Target) -> Self {
        Self { target, memory: Memory::default(), ..self.clone() }
    }

    /// The host that the server is on.
    pub(super) fn host(&self) -> &str {
        match &self.target {
            Target::Tcp(host, _) | Target::Rdma(host, _) => host,
            Target::Unix(_) | Target::Shm(_) => "127.0.0.1",
        }
    }

    /// How long connecting may take, by default 10 s. A client that has lost its connection keeps
    /// trying for this long before it fails the calls that wait. In a cluster, a call also waits this
    /// long for a failover, or for its keys to finish moving.
    pub fn connect_timeout(mut self, limit: Duration) -> Self {
        self.connect_timeout = limit;
        self
    }

    /// How long a call may wait while nothing moves on its connection, by default 30 s. So a large
    /// value may take longer, as may a call behind many others. A call that times
    /// out ends its connection, since the replies behind it could come no sooner.
    pub fn timeout(mut self, limit: Option<Duration>) -> Self {
        self.timeout = limit;
        self
    }

    /// What a new connection has to send first.
    pub(super) fn greeting(&self) -> impl Iterator<Item = Command> {
        let auth = (self.user.is_some() || self.password.is_some()).then(|| {
            Command::new("AUTH").args(&self.user).arg(self.password.as_deref().unwrap_or_default())
        });
        let hello = (self.version == Version::Resp3).then(|| Command::new("HELLO").arg(3));
        let select = (self.database != 0).then(|| Command::new("SELECT").arg(self.database));
        [auth, hello, select].into_iter().flatten()
    }
}

impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, host, port) = match &self.target {
            Target::Tcp(host, port) if self.tls.is_some() => ("valkeys", host, port),
            Target::Tcp(host, port) => ("tcp", host, port),
            Target::Rdma(host, port) => ("rdma", host, port),
            Target::Unix(path) => return write!(f, "unix://{}", path.display()),
            Target::Shm(path) => return write!(f, "shm://{}", path.display()),
        };
        let (open, close) = if host.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{scheme}://{open}{host}{close}:{port}")
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut options = f.debug_struct("Options");
        options
            .field("target", &self.target)
            .field("tls", &self.tls)
            .field("database", &self.database)
            .finish_non_exhaustive()
    }
}
