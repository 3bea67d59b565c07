//! How a cluster names a node.

use std::fmt;
use std::sync::Arc;

use crate::Options;
use crate::options::Target;

/// The longest name that DNS has.
const MAX_HOST: usize = 255;

/// A node's host and TCP port, whichever transport reaches it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub(super) host: Arc<str>,
    /// 0 stands for the seed, which is the node that the user's URL leads to.
    port: u16,
}

impl Address {
    /// Reads what a node on the host `here` has said, for which an empty host is its own. `None` if that
    /// leads nowhere, as the `?` of a node without a host name does.
    pub(super) fn new(host: &[u8], port: u16, here: &str) -> Option<Self> {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
        if port == 0 || host.len() > MAX_HOST || !host.iter().all(is_plain) {
            return None;
        }
        let host = if host.is_empty() { here } else { str::from_utf8(host).ok()? };
        Some(Self { host: host.into(), port })
    }

    /// Stands for the seed until the map shows what the cluster calls it.
    pub(super) fn of_seed(seed: &Options) -> Self {
        Self { host: seed.host().into(), port: 0 }
    }

    pub(super) fn is_of_seed(&self) -> bool {
        self.port == 0
    }

    pub(super) fn port(&self) -> u16 {
        self.port
    }

    /// The way there that needs no asking: over TCP, with TLS if the seed has it.
    pub(super) fn options(&self, seed: &Options) -> Options {
        match self.port {
            0 => seed.clone(),
            port => seed.at(Target::Tcp(self.host.to_string(), port)),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
