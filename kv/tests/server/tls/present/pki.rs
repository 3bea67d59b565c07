//! Certificates, made afresh for each test.

use std::fs;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, SanType,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;

/// A directory with `ca.crt`, and with `NAME.crt` and `NAME.key` for `server` and `client`.
pub(super) struct Pki {
    dir: TempDir,
    ca: CertifiedIssuer<'static, KeyPair>,
}

impl Pki {
    pub(super) fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, dir.path().to_str().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let pki = Self { dir, ca };
        fs::write(pki.path("ca.crt"), pki.ca.pem()).unwrap();
        pki.issue("server", |_| ());
        pki.issue("client", |params| {
            params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
            let uri = |text: &str| SanType::URI(text.try_into().unwrap());
            params.subject_alt_names = vec![uri("urn:first"), uri("spiffe://kv/second")];
        });
        pki
    }

    /// For this host, with `name` as its common name, unless `change` says otherwise.
    pub(super) fn issue(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) {
        let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        change(&mut params);
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.ca).unwrap();
        fs::write(self.path(&format!("{name}.key")), key.serialize_pem()).unwrap();
        fs::write(self.path(&format!("{name}.crt")), certificate.pem()).unwrap();
    }

    pub(super) fn path(&self, file: &str) -> String {
        format!("{}/{file}", self.dir.path().display())
    }

    /// `text` with this directory for each `$`.
    pub(super) fn expand(&self, text: &str) -> String {
        text.replace('$', self.dir.path().to_str().unwrap())
    }

    pub(super) fn flags(&self) -> String {
        self.expand(
            "--tls-cert-file $/server.crt --tls-key-file $/server.key --tls-ca-cert-file $/ca.crt",
        )
    }

    pub(super) fn client_config(&self, name: Option<&str>) -> Arc<ClientConfig> {
        self.config_for(self, name)
    }

    /// For a client that has one of these certificates, and trusts the authority of `servers`.
    pub(super) fn config_for(&self, servers: &Self, name: Option<&str>) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(servers.ca.der().clone()).unwrap();
        #[allow(deprecated, reason = "it is so for ring, which has no post-quantum key exchange")]
        let builder = ClientConfig::builder().with_root_certificates(roots);
        let Some(path) = name.map(|name| self.path(name)) else {
            return builder.with_no_client_auth().into();
        };
        let certificate = CertificateDer::from_pem_file(format!("{path}.crt")).unwrap();
        let key = PrivateKeyDer::from_pem_file(format!("{path}.key")).unwrap();
        builder.with_client_auth_cert(vec![certificate], key).unwrap().into()
    }
}
