//! The server's side of a handshake.

use std::sync::Arc;
use std::{fmt, io};

use rdma_kv_protocol::internal::ByteStream;
use rustls::server::NoServerSessionStorage;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ServerConfig, ServerConnection};

use super::algorithms::{Choice, choose};
use super::certificate::describe;
use super::errors::{broken, invalid};
use super::sessions::Sessions;
use super::trust::{ClientJudge, Trust};
use super::{TlsStream, files};
use crate::{Certificate, ClientAuth, ServerSettings};

/// Answers handshakes, on any core. Sessions are resumed only with the acceptor that began them.
pub struct Acceptor {
    config: Arc<ServerConfig>,
    identity: Arc<CertifiedKey>,
    trust: Arc<Trust>,
    certificate: Option<Certificate>,
    authority: Option<Certificate>,
}

impl Acceptor {
    /// Reads the files that `settings` name. It blocks.
    ///
    /// # Errors
    ///
    /// If a file or a setting cannot be used. The error says which, and why.
    pub fn new(settings: &ServerSettings) -> io::Result<Self> {
        let Choice { provider, versions } = choose(&settings.algorithms)?;
        let identity = files::identity(&settings.identity, &provider)?;
        let trust = Arc::new(Trust::new(files::authorities(&settings.authorities)?, &provider));
        let is_usable = |suite: &rustls::SupportedCipherSuite| {
            suite.usable_for_signature_algorithm(identity.key.algorithm())
        };
        if !provider.cipher_suites.iter().any(is_usable) {
            return Err(invalid("none of tls-ciphers works with the kind of key in tls-key-file"));
        }

        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(broken)?;
        let builder = match settings.client_auth {
            ClientAuth::None => builder.with_no_client_auth(),
            wanted => {
                let insists = wanted == ClientAuth::Required;
                let judge = ClientJudge::new(trust.clone(), provider, insists)?;
                builder.with_client_cert_verifier(Arc::new(judge))
            }
        };
        let mut config =
            builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.clone())));
        config.ignore_client_order = settings.prefers_own_order;
        config.session_storage = match settings.sessions {
            Some(limits) => Arc::new(Sessions::new(limits)),
            None => Arc::new(NoServerSessionStorage {}),
        };
        let authorities = trust.certificates.iter().filter_map(|it| describe(it));
        Ok(Self {
            config: Arc::new(config),
            certificate: identity.cert.first().and_then(|it| describe(it)),
            authority: authorities.min_by_key(|it| it.expires),
            identity,
            trust,
        })
    }

    /// Answers the client at the other end of `socket`, for as long as that takes.
    ///
    /// Each step that computes first waits for `turn`, and holds what that gives until it is done.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future closes the socket.
    pub async fn accept<T>(
        &self,
        socket: Box<dyn ByteStream>,
        turn: impl AsyncFnMut() -> T,
    ) -> io::Result<TlsStream> {
        let session = ServerConnection::new(self.config.clone()).map_err(broken)?;
        TlsStream::establish(socket, session.into(), turn).await
    }

    /// The one that it presents.
    pub fn certificate(&self) -> Option<&Certificate> {
        self.certificate.as_ref()
    }

    /// Of the certificates that it trusts, the first to expire.
    pub fn authority(&self) -> Option<&Certificate> {
        self.authority.as_ref()
    }

    /// Whether both present and trust the same.
    pub fn has_same_certificates(&self, other: &Self) -> bool {
        self.identity.cert == other.identity.cert
            && self.trust.certificates == other.trust.certificates
    }
}

impl fmt::Debug for Acceptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Acceptor").field("certificate", &self.certificate).finish_non_exhaustive()
    }
}
