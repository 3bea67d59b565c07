//! Deciding whether to believe the other end's certificate.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::certificate::describe;
use super::errors::invalid;
use super::files::Certificates;
use crate::Verify;

#[derive(Debug)]
pub(super) struct Trust {
    pub(super) certificates: Certificates,
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub(super) fn new(certificates: Certificates, provider: &CryptoProvider) -> Self {
        let mut roots = RootCertStore::empty();
        // Only the system's can fail here, and one of those must not spoil the others.
        roots.add_parsable_certificates(certificates.iter().cloned());
        let algorithms = provider.signature_verification_algorithms;
        Self { certificates, roots: Arc::new(roots), algorithms }
    }

    /// The verdict on a certificate that is itself a trusted one. `openssl req -x509` marks what it
    /// makes as an authority's, and webpki would refuse that from either end of a connection.
    fn pinned(&self, certificate: &CertificateDer<'_>, now: UnixTime) -> Option<Result<(), Error>> {
        self.certificates.contains(certificate).then(|| check_dates(certificate, now))
    }
}

fn check_dates(certificate: &[u8], now: UnixTime) -> Result<(), Error> {
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(now.as_secs());
    match describe(certificate).ok_or(CertificateError::BadEncoding)? {
        fields if now < fields.starts => Err(CertificateError::NotValidYet.into()),
        fields if now > fields.expires => Err(CertificateError::Expired.into()),
        _ => Ok(()),
    }
}

/// The methods that both of rustls's traits have. Each end always has to prove that it has the key.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::verify_tls12_signature(message, certificate, signature, &self.trust.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::verify_tls13_signature(message, certificate, signature, &self.trust.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.trust.algorithms.supported_schemes()
        }
    };
}

/// A client's judge of servers.
#[derive(Debug)]
pub(super) struct ServerJudge {
    pub(super) trust: Arc<Trust>,
    pub(super) verify: Verify,
}

impl ServerCertVerifier for ServerJudge {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        if self.verify != Verify::Nothing {
            let Trust { roots, algorithms, .. } = &*self.trust;
            self.trust.pinned(certificate, now).unwrap_or_else(|| {
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    roots,
                    chain,
                    now,
                    algorithms.all,
                )
            })?;
        }
        if self.verify == Verify::IssuerAndName {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

/// A server's judge of clients.
#[derive(Debug)]
pub(super) struct ClientJudge {
    trust: Arc<Trust>,
    webpki: Arc<dyn ClientCertVerifier>,
    insists: bool,
}

impl ClientJudge {
    pub(super) fn new(
        trust: Arc<Trust>,
        provider: Arc<CryptoProvider>,
        insists: bool,
    ) -> io::Result<Self> {
        let webpki = WebPkiClientVerifier::builder_with_provider(trust.roots.clone(), provider);
        let webpki = webpki.build().map_err(|error| invalid(error.to_string()))?;
        Ok(Self { trust, webpki, insists })
    }
}

impl ClientCertVerifier for ClientJudge {
    fn client_auth_mandatory(&self) -> bool {
        self.insists
    }

    /// None, so that a client presents whichever certificate it has.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.trust.pinned(certificate, now) {
            Some(verdict) => verdict.map(|()| ClientCertVerified::assertion()),
            None => self.webpki.verify_client_cert(certificate, chain, now),
        }
    }

    verify_signatures!();
}
