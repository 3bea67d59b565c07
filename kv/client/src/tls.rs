//! Whom a client trusts, and how it proves who it is.

use std::path::PathBuf;
use std::{fmt, io};

use rdma_kv_runtime::spawn_blocking;
use rdma_kv_tls::{Authorities, ClientSettings, Connector, Identity, Verify};

use super::ToArg;

/// The settings of TLS, for [`Options::tls`](super::Options::tls).
///
/// By default the server's certificate has to be for the host that the client connects to, and
/// from one of the system's certificate authorities (CAs). All files are PEM. They are read for
/// each connection, so one that reconnects uses renewed certificates.
///
/// ```
/// use rdma_kv_client::{Options, TlsOptions};
///
/// let tls = TlsOptions::new().ca_file("ca.crt").certificate("client.crt").key("client.key");
/// let options = Options::tcp("cache.example.com", 6380).tls(tls);
/// assert_eq!(options.to_string(), "valkeys://cache.example.com:6380");
/// ```
#[derive(Clone, Default, PartialEq)]
pub struct TlsOptions {
    authorities: Authorities,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    key_password: Option<Vec<u8>>,
    pub(super) server_name: Option<String>,
    takes_any_name: bool,
    is_insecure: bool,
}

impl TlsOptions {
    /// Verifies the server by the system's CAs, and presents no certificate.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts the certificates in this file, and not the system's.
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.authorities.file = Some(path.into());
        self
    }

    /// Trusts the certificates in this directory, and not the system's. Each has to be named by its
    /// hash, as `openssl rehash` does it.
    pub fn ca_dir(mut self, path: impl Into<PathBuf>) -> Self {
        self.authorities.directory = Some(path.into());
        self
    }

    /// The certificate to present, followed by any that lead from it to a CA.
    pub fn certificate(mut self, path: impl Into<PathBuf>) -> Self {
        self.certificate = Some(path.into());
        self
    }

    /// That certificate's private key, if it is not in the same file.
    pub fn key(mut self, path: impl Into<PathBuf>) -> Self {
        self.key = Some(path.into());
        self
    }

    /// The password of a key that is encrypted.
    pub fn key_password(mut self, password: impl ToArg) -> Self {
        self.key_password = Some(password.with_bytes(<[u8]>::to_vec));
        self
    }

    /// The name to ask the server for (SNI) and to find in its certificate, if not the host's.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    /// Whether the server's certificate has to be for its name, as by default it does. Otherwise
    /// whoever has a certificate from a trusted CA can pose as the server.
    pub fn check_name(mut self, check: bool) -> Self {
        self.takes_any_name = !check;
        self
    }

    /// Whether to take any certificate at all, so that anybody can pose as the server.
    pub fn insecure(mut self, insecure: bool) -> Self {
        self.is_insecure = insecure;
        self
    }

    /// Reads the files.
    pub(super) async fn connector(&self) -> io::Result<Connector> {
        if self.certificate.is_none() && self.key.is_some() {
            let reason = "a private key is given, but no certificate";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, reason));
        }
        let settings = ClientSettings {
            identity: self.certificate.clone().map(|certificate| Identity {
                key: self.key.clone().unwrap_or_else(|| certificate.clone()),
                certificate,
                password: self.key_password.clone(),
            }),
            authorities: self.authorities.clone(),
            verify: match (self.is_insecure, self.takes_any_name) {
                (true, _) => Verify::Nothing,
                (false, true) => Verify::Issuer,
                (false, false) => Verify::IssuerAndName,
            },
            ..ClientSettings::default()
        };
        spawn_blocking(move || Connector::new(&settings)).await?
    }
}

impl fmt::Debug for TlsOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsOptions")
            .field("ca_file", &self.authorities.file)
            .field("ca_dir", &self.authorities.directory)
            .field("certificate", &self.certificate)
            .field("server_name", &self.server_name)
            .field("check_name", &!self.takes_any_name)
            .field("insecure", &self.is_insecure)
            .finish_non_exhaustive()
    }
}
