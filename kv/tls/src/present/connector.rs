//! The client's side of a handshake.

use std::sync::Arc;
use std::{fmt, io};

use rdma_kv_protocol::internal::ByteStream;
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection};

use super::TlsStream;
use super::algorithms::{Choice, choose};
use super::certificate::describe;
use super::errors::{broken, invalid};
use super::files::{self, Certificates};
use super::trust::{ServerJudge, Trust};
use crate::{Certificate, ClientSettings, Verify};

/// Begins handshakes, on any core.
pub struct Connector {
    config: Arc<ClientConfig>,
    chain: Certificates,
    trust: Arc<Trust>,
    verify: Verify,
    certificate: Option<Certificate>,
}

impl Connector {
    /// Reads the files that `settings` name. It blocks.
    ///
    /// # Errors
    ///
    /// If a file or a setting cannot be used. The error says which, and why.
    pub fn new(settings: &ClientSettings) -> io::Result<Self> {
        let ClientSettings { identity, authorities, verify, algorithms } = settings;
        let Choice { provider, versions } = choose(algorithms)?;
        let identity = identity.as_ref().map(|it| files::identity(it, &provider)).transpose()?;
        let trusted = match verify {
            Verify::Nothing => Vec::new(),
            _ if authorities.is_empty() => files::system_authorities()?,
            _ => files::authorities(authorities)?,
        };
        let trust = Arc::new(Trust::new(trusted, &provider));
        let judge = ServerJudge { trust: trust.clone(), verify: *verify };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(broken)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(judge));
        let chain = identity.as_ref().map(|it| it.cert.clone()).unwrap_or_default();
        let mut config = match identity {
            Some(it) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(it))),
            None => builder.with_no_client_auth(),
        };
        // Our connections are long, and each then has its server's certificate checked.
        config.resumption = Resumption::disabled();
        let certificate = chain.first().and_then(|it| describe(it));
        Ok(Self { config: Arc::new(config), chain, trust, verify: *verify, certificate })
    }

    /// Greets the server at the other end of `socket`, which should be the one called `name`.
    ///
    /// Under TLS 1.3 a server judges the client's certificate afterwards, so a refusal of that is
    /// the error of the first read.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future closes the socket.
    pub async fn connect(&self, socket: Box<dyn ByteStream>, name: &str) -> io::Result<TlsStream> {
        let name = match ServerName::try_from(name.to_owned()) {
            Ok(name) => name,
            // An address is never sent, and this one is not checked either.
            Err(_) if self.verify != Verify::IssuerAndName => {
                std::net::Ipv4Addr::UNSPECIFIED.into()
            }
            Err(_) => return Err(invalid(format!("no certificate can be for the name {name:?}"))),
        };
        let session = ClientConnection::new(self.config.clone(), name).map_err(broken)?;
        TlsStream::establish(socket, session.into(), async || ()).await
    }

    /// The one that it presents.
    pub fn certificate(&self) -> Option<&Certificate> {
        self.certificate.as_ref()
    }

    /// Whether both present and trust the same.
    pub fn has_same_certificates(&self, other: &Self) -> bool {
        self.chain == other.chain && self.trust.certificates == other.trust.certificates
    }
}

impl fmt::Debug for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connector").field("certificate", &self.certificate).finish_non_exhaustive()
    }
}
