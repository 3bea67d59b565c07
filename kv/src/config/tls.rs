//! How the server uses TLS, and the certificates that it has loaded for that.

use std::io;
use std::panic::RefUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rdma_kv_tls::{
    Acceptor, Algorithms, Authorities, Certificate, ClientAuth, ClientSettings, Connector,
    Identity, ServerSettings, SessionLimits, Verify,
};

use super::values::Password;
use super::{Config, Transport};

/// The files and the algorithms are looked at only while TLS [is on](Tls::is_on).
#[derive(Clone, Debug)]
pub(crate) struct Tls {
    pub(crate) port: u16,
    /// Whether the links to a primary and those of `MIGRATE` use it.
    pub(crate) replication: bool,
    /// Whether a cluster's bus uses it, and there `MIGRATE` too.
    pub(crate) cluster: bool,
    pub(crate) user_field: Option<UserField>,
    pub(crate) reload_seconds: u64,
    pub(super) own: KeyPair,
    /// What the server presents to other servers, if not `own`.
    pub(super) outgoing: KeyPair,
    pub(super) authorities: Authorities,
    pub(super) client_auth: ClientAuth,
    pub(super) algorithms: Algorithms,
    pub(super) dh_params: Option<PathBuf>,
    pub(super) prefers_own_ciphers: bool,
    pub(super) caches_sessions: bool,
    /// 0 for any number.
    pub(super) session_count: usize,
    pub(super) session_seconds: u64,
    /// What the server has made of all that. It changes together with the settings.
    pub(crate) credentials: Option<Arc<Credentials>>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct KeyPair {
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
    pub(super) password: Option<Password>,
}

/// The part of a client's certificate that names its user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum UserField {
    CommonName,
    Uri,
}

#[derive(Debug)]
pub(crate) struct Credentials {
    pub(crate) acceptor: Acceptor,
    /// With `tls-cluster`. It always wants a certificate, since the bus has no other login.
    pub(crate) bus_acceptor: Option<Acceptor>,
    /// With `tls-replication` or `tls-cluster`.
    pub(crate) connector: Option<Connector>,
}

// Programs may rely on `Config` being so. All that changes in here is a cache, behind its own lock.
impl RefUnwindSafe for Credentials {}

impl Default for Tls {
    fn default() -> Self {
        Self {
            port: 0,
            replication: false,
            cluster: false,
            user_field: None,
            reload_seconds: 0,
            own: KeyPair::default(),
            outgoing: KeyPair::default(),
            authorities: Authorities::default(),
            client_auth: ClientAuth::Required,
            algorithms: Algorithms::default(),
            dh_params: None,
            prefers_own_ciphers: false,
            caches_sessions: true,
            session_count: 20 << 10,
            session_seconds: 300,
            credentials: None,
        }
    }
}

impl Tls {
    pub(crate) fn is_on(&self) -> bool {
        self.port != 0 || self.replication || self.cluster
    }

    /// For a link to a primary over `transport`. `None` if that is to be in the clear.
    pub(crate) fn connector(&self, transport: Transport) -> io::Result<Option<&Connector>> {
        if !self.replication {
            return Ok(None);
        }
        if transport != Transport::Tcp {
            return Err(unencrypted(transport));
        }
        self.connector_if(true)
    }

    /// For a link over TCP, if that `is_encrypted`.
    pub(crate) fn connector_if(&self, is_encrypted: bool) -> io::Result<Option<&Connector>> {
        let connector = self.credentials.as_ref().and_then(|it| it.connector.as_ref());
        is_encrypted.then(|| connector.ok_or_else(unloaded)).transpose()
    }

    /// For a link from another node. `None` if that is to be in the clear.
    pub(crate) fn bus_acceptor(&self) -> io::Result<Option<&Acceptor>> {
        let acceptor = self.credentials.as_ref().and_then(|it| it.bus_acceptor.as_ref());
        self.cluster.then(|| acceptor.ok_or_else(unloaded)).transpose()
    }

    /// The settings that name a file or a directory.
    pub(super) fn paths_mut(&mut self) -> [&mut Option<PathBuf>; 6] {
        let Self { own, outgoing, authorities: Authorities { file, directory }, .. } = self;
        [
            &mut own.certificate,
            &mut own.key,
            &mut outgoing.certificate,
            &mut outgoing.key,
            file,
            directory,
        ]
    }

    fn load(&self, dir: &Path) -> io::Result<Credentials> {
        rdma_kv_tls::require()?;
        if self.dh_params.is_some() {
            return Err(invalid(
                "tls-dh-params-file cannot be honoured, since rustls agrees on keys only by elliptic curves (remove it)",
            ));
        }
        let own = self.own.identity(dir, "tls-")?;
        let own = own.ok_or_else(|| invalid("TLS needs tls-cert-file and tls-key-file"))?;
        let outgoing = self.outgoing.identity(dir, "tls-client-")?.unwrap_or_else(|| own.clone());
        let verifiers = [
            (self.replication, "tls-replication"),
            (self.cluster, "tls-cluster"),
            (self.client_auth != ClientAuth::None, "tls-auth-clients, unless it is no,"),
        ];
        if let Some((_, setting)) = verifiers.iter().find(|it| it.0 && self.authorities.is_empty())
        {
            return Err(invalid(format!("{setting} needs tls-ca-cert-file or tls-ca-cert-dir")));
        }
        let authorities = Authorities {
            file: self.authorities.file.as_ref().map(|path| dir.join(path)),
            directory: self.authorities.directory.as_ref().map(|path| dir.join(path)),
        };
        let serving = ServerSettings {
            identity: own,
            authorities: authorities.clone(),
            client_auth: self.client_auth,
            algorithms: self.algorithms.clone(),
            prefers_own_order: self.prefers_own_ciphers,
            sessions: self.caches_sessions.then(|| SessionLimits {
                count: if self.session_count == 0 { usize::MAX } else { self.session_count },
                lifetime: Duration::from_secs(self.session_seconds),
            }),
        };
        let acceptor = Acceptor::new(&serving)?;
        let strict =
            ServerSettings { client_auth: ClientAuth::Required, sessions: None, ..serving };
        let bus_acceptor = self.cluster.then(|| Acceptor::new(&strict)).transpose()?;
        let settings = ClientSettings {
            identity: Some(outgoing),
            authorities,
            // As in Valkey. After a failover a server is known by an address, and not by its name.
            verify: Verify::Issuer,
            algorithms: self.algorithms.clone(),
        };
        let connector =
            (self.replication || self.cluster).then(|| Connector::new(&settings)).transpose()?;
        Ok(Credentials { acceptor, bus_acceptor, connector })
    }
}

impl Config {
    /// Reads the certificates and keys, if TLS is on. It blocks.
    pub(crate) fn load_credentials(&self) -> io::Result<Option<Arc<Credentials>>> {
        if self.tls.replication && self.repl_transport != Transport::Tcp {
            return Err(unencrypted(self.repl_transport));
        }
        self.tls.is_on().then(|| self.tls.load(&self.dir).map(Arc::new)).transpose()
    }
}

impl KeyPair {
    fn identity(&self, dir: &Path, prefix: &str) -> io::Result<Option<Identity>> {
        match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => Ok(Some(Identity {
                certificate: dir.join(certificate),
                key: dir.join(key),
                password: self.password.as_ref().map(|it| it.reveal().into()),
            })),
            (Some(_), None) => Err(invalid(format!("{prefix}cert-file needs {prefix}key-file"))),
            (None, Some(_)) => Err(invalid(format!("{prefix}key-file needs {prefix}cert-file"))),
            (None, None) => Ok(None),
        }
    }
}

impl UserField {
    /// The users whom `certificate` names, the preferred one first.
    pub(crate) fn of(self, certificate: Certificate) -> Vec<String> {
        match self {
            Self::CommonName => certificate.common_name.into_iter().collect(),
            Self::Uri => certificate.uris,
        }
    }
}

impl Credentials {
    /// What is presented to clients and to other servers, and the first authority to expire.
    pub(crate) fn certificates(&self) -> [(&'static str, Option<&Certificate>); 3] {
        [
            ("server", self.acceptor.certificate()),
            ("client", self.connector.as_ref().and_then(Connector::certificate)),
            ("ca", self.acceptor.authority()),
        ]
    }

    pub(crate) fn has_same_certificates(&self, other: &Self) -> bool {
        let mut connectors = self.connector.iter().zip(&other.connector);
        self.acceptor.has_same_certificates(&other.acceptor)
            && connectors.all(|(ours, theirs)| ours.has_same_certificates(theirs))
    }
}

fn unencrypted(transport: Transport) -> io::Error {
    invalid(format!(
        "tls-replication needs repl-transport tcp: {transport} traffic is not encrypted"
    ))
}

fn unloaded() -> io::Error {
    invalid("the certificates are not loaded yet")
}

fn invalid(reason: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, reason.into())
}
