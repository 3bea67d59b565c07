//! Reading certificates and keys. An error names its file, and never quotes from it.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use pkcs8::EncryptedPrivateKeyInfo;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;
use rustls::{Error, InconsistentKeys, RootCertStore};

use super::errors::{fault, invalid};
use crate::{Authorities, Identity};

/// Twenty times a system's whole bundle of authorities.
const MAX_FILE: u64 = 4 << 20;

/// In a directory of authorities.
const MAX_FILES: usize = 4096;

pub(super) type Certificates = Vec<CertificateDer<'static>>;

pub(super) fn identity(
    Identity { certificate, key, password }: &Identity,
    provider: &CryptoProvider,
) -> io::Result<Arc<CertifiedKey>> {
    let bad_chain = about("certificate file", certificate);
    let chain = certificates(certificate).map_err(&bad_chain)?;
    let signer = private_key(key, password.as_deref()).and_then(|key| {
        provider.key_provider.load_private_key(key).map_err(|_| {
            invalid(
                "the key is not RSA of 2,048 to 4,096 bits, ECDSA on P-256 or P-384, or Ed25519",
            )
        })
    });
    let identity = CertifiedKey::new(chain, signer.map_err(about("key file", key))?);
    match identity.keys_match() {
        Ok(()) | Err(Error::InconsistentKeys(InconsistentKeys::Unknown)) => Ok(Arc::new(identity)),
        Err(Error::InvalidCertificate(flaw)) => {
            Err(bad_chain(invalid(format!("the certificate {}", fault(&flaw)))))
        }
        Err(_) => Err(about("key file", key)(invalid(format!(
            "it is not the key of the first certificate in {certificate:?}"
        )))),
    }
}

/// In an order that does not depend on the files', and each once.
pub(super) fn authorities(places: &Authorities) -> io::Result<Certificates> {
    let mut found = Vec::new();
    if let Some(path) = &places.file {
        found.extend(anchors(path).map_err(about("CA file", path))?);
    }
    if let Some(path) = &places.directory {
        found.extend(directory(path).map_err(about("CA directory", path))?);
    }
    found.sort_unstable_by(|a, b| a[..].cmp(b));
    found.dedup();
    Ok(found)
}

pub(super) fn system_authorities() -> io::Result<Certificates> {
    let found = rustls_native_certs::load_native_certs();
    if found.certs.is_empty() {
        let cause = found.errors.first().map(|it| format!(" ({it})")).unwrap_or_default();
        return Err(invalid(format!("this system has no CA certificates{cause}: name a CA file")));
    }
    Ok(found.certs)
}

fn about(role: &str, path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot use the {role} {path:?}: {error}"))
}

/// As in OpenSSL, only the files count that are named by a hash, such as `9d66eef0.0`. So a
/// certificate that merely lies in the directory is not trusted.
fn directory(path: &Path) -> io::Result<Certificates> {
    let is_hash = |name: &str| {
        name.split_once('.').is_some_and(|(hash, index)| {
            hash.len() == 8
                && hash.bytes().all(|it| it.is_ascii_hexdigit())
                && index.parse::<u16>().is_ok()
        })
    };
    let mut found = Vec::new();
    for (count, entry) in fs::read_dir(path)?.enumerate() {
        if count == MAX_FILES {
            return Err(invalid("it has more than 4,096 entries"));
        }
        let entry = entry?;
        if let Some(name) = entry.file_name().to_str().filter(|name| is_hash(name)) {
            match anchors(&entry.path()) {
                // The link to a certificate that has been withdrawn.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                read => found.extend(read.map_err(|error| invalid(format!("{name}: {error}")))?),
            }
        }
    }
    if found.is_empty() {
        return Err(invalid("no certificate in it is named by its hash (run `openssl rehash`)"));
    }
    Ok(found)
}

fn anchors(path: &Path) -> io::Result<Certificates> {
    let found = certificates(path)?;
    match RootCertStore::empty().add_parsable_certificates(found.iter().cloned()) {
        (_, 0) => Ok(found),
        _ => Err(invalid("a certificate in it is not valid X.509")),
    }
}

fn certificates(path: &Path) -> io::Result<Certificates> {
    let text = read(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(invalid("it holds no certificate in PEM form")),
        found => found.map_err(|_| invalid("its PEM is damaged")),
    }
}

fn private_key(path: &Path, password: Option<&[u8]>) -> io::Result<PrivateKeyDer<'static>> {
    const ENCRYPTED: &str = "ENCRYPTED PRIVATE KEY-----";
    let text = read(path)?;
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(invalid(
            "it is encrypted in OpenSSL's legacy format (convert it with `openssl pkcs8 -topk8`)",
        ));
    }
    // The PEM reader skips a section with that label.
    let key = PrivateKeyDer::from_pem_slice(text.replace(ENCRYPTED, "PRIVATE KEY-----").as_bytes());
    let key = key.map_err(|error| match error {
        pem::Error::NoItemsFound => invalid("it holds no private key in PEM form"),
        _ => invalid("its PEM is damaged"),
    })?;
    if !text.contains(ENCRYPTED) {
        return Ok(key);
    }
    let password = password.ok_or_else(|| invalid("it is encrypted, and no password is given"))?;
    let sealed = EncryptedPrivateKeyInfo::try_from(key.secret_der()).map_err(|_| {
        invalid("its encryption is not supported (convert it with `openssl pkcs8 -topk8`)")
    })?;
    let key = sealed.decrypt(password).map_err(|_| invalid("the password is wrong"))?;
    Ok(PrivatePkcs8KeyDer::from(key.as_bytes().to_vec()).into())
}

fn read(path: &Path) -> io::Result<String> {
    // Opening a pipe could block for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(invalid("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        return Err(invalid("it is larger than 4 MiB"));
    }
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').into())
}
