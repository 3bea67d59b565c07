//! TLS over any byte stream, for the server and the client. No other crate names rustls.
//!
//! An [`Acceptor`] or a [`Connector`] is made from files, on a thread that may block. Either then
//! turns a connected stream into an encrypted one, which keeps [a socket's promises](rdma_kv_runtime::net).
//!
//! This crate is internal, and its API may change in any release.

#![forbid(unsafe_code)]

#[cfg(not(feature = "rustls"))]
mod absent;
#[cfg(feature = "rustls")]
mod present;
mod settings;

#[cfg(not(feature = "rustls"))]
pub use self::absent::{Acceptor, Connector, TlsStream, require};
#[cfg(feature = "rustls")]
pub use self::present::{Acceptor, Connector, TlsStream, require};
pub use self::settings::{
    Algorithms, Authorities, Certificate, ClientAuth, ClientSettings, Identity, ServerSettings,
    SessionLimits, Verify,
};
