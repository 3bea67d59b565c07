//! What goes into a handshake, and what is learnt from a certificate.

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

/// For an [`Acceptor`](crate::Acceptor).
#[derive(Clone, Debug)]
pub struct ServerSettings {
    /// What the server presents.
    pub identity: Identity,
    /// Who vouches for clients.
    pub authorities: Authorities,
    /// Whether clients are asked for certificates.
    pub client_auth: ClientAuth,
    /// What may be negotiated.
    pub algorithms: Algorithms,
    /// Whether the server's order of ciphers counts, and not the client's.
    pub prefers_own_order: bool,
    /// `None` if no session is ever resumed.
    pub sessions: Option<SessionLimits>,
}

/// For a [`Connector`](crate::Connector).
#[derive(Clone, Debug, Default)]
pub struct ClientSettings {
    /// What the client presents, if it is asked.
    pub identity: Option<Identity>,
    /// Who vouches for servers. If it names none, the system's do.
    pub authorities: Authorities,
    /// What is checked of the server's certificate.
    pub verify: Verify,
    /// What may be negotiated.
    pub algorithms: Algorithms,
}

/// A certificate and its key, in PEM files.
#[derive(Clone)]
pub struct Identity {
    /// One's own certificate first, and then any that lead to an authority.
    pub certificate: PathBuf,
    /// It may be the same file.
    pub key: PathBuf,
    /// For a key that is encrypted.
    pub password: Option<Vec<u8>>,
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut identity = f.debug_struct("Identity");
        identity.field("certificate", &self.certificate).field("key", &self.key);
        identity.finish_non_exhaustive()
    }
}

/// Where the certificates are that one trusts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Authorities {
    /// A PEM file of any number of them.
    pub file: Option<PathBuf>,
    /// A directory of such files.
    pub directory: Option<PathBuf>,
}

impl Authorities {
    /// Whether it names no place.
    pub fn is_empty(&self) -> bool {
        self.file.is_none() && self.directory.is_none()
    }
}

/// What a server wants of its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    /// It asks for no certificate.
    None,
    /// A certificate has to be valid, if there is one.
    Optional,
    /// There has to be a valid one.
    Required,
}

/// What a client checks of its server's certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verify {
    /// Nothing.
    Nothing,
    /// That an authority vouches for it.
    Issuer,
    /// That, and that it is for the name which was asked for.
    #[default]
    IssuerAndName,
}

/// In OpenSSL's notations. An empty one allows all that rustls has.
#[derive(Clone, Debug, Default)]
pub struct Algorithms {
    /// Such as `TLSv1.2 TLSv1.3`.
    pub protocols: String,
    /// For TLS 1.2, such as `HIGH:!AES128`.
    pub ciphers: String,
    /// For TLS 1.3, such as `TLS_AES_256_GCM_SHA384:TLS_AES_128_GCM_SHA256`.
    pub suites: String,
}

/// How many sessions a server keeps for clients to resume, and for how long.
#[derive(Clone, Copy, Debug)]
pub struct SessionLimits {
    /// Whatever it is, they take no more than 64 MiB.
    pub count: usize,
    /// From when a session was stored.
    pub lifetime: Duration,
}

/// What is of interest in a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    /// In hexadecimal.
    pub serial: String,
    /// The start of its validity.
    pub starts: SystemTime,
    /// The end of it.
    pub expires: SystemTime,
    /// The first of its subject's.
    pub common_name: Option<String>,
    /// Those among its alternative names.
    pub uris: Vec<String>,
}
