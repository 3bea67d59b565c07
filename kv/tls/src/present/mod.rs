//! TLS by rustls, with ring's cryptography.

mod acceptor;
mod algorithms;
mod certificate;
mod connector;
mod errors;
mod files;
mod records;
mod sessions;
mod stream;
mod trust;

pub use self::acceptor::Acceptor;
pub use self::connector::Connector;
pub use self::stream::TlsStream;

/// Fails in a build without TLS.
pub fn require() -> std::io::Result<()> {
    Ok(())
}
