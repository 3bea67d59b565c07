//! The same API in a build without rustls. No value of these types can be made.

#![allow(missing_docs)]

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::io::{AsyncRead, AsyncWrite};
use rdma_kv_protocol::internal::ByteStream;

use crate::{Certificate, ClientSettings, ServerSettings};

/// Fails in a build without TLS.
pub fn require() -> io::Result<()> {
    Err(absent())
}

fn absent() -> io::Error {
    let reason = "this build has no TLS: build it with the Cargo feature `tls`";
    io::Error::new(io::ErrorKind::Unsupported, reason)
}

#[derive(Debug)]
pub enum Acceptor {}

impl Acceptor {
    pub fn new(_: &ServerSettings) -> io::Result<Self> {
        Err(absent())
    }

    pub async fn accept<T>(
        &self,
        _: Box<dyn ByteStream>,
        _: impl AsyncFnMut() -> T,
    ) -> io::Result<TlsStream> {
        match *self {}
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        match *self {}
    }

    pub fn authority(&self) -> Option<&Certificate> {
        match *self {}
    }

    pub fn has_same_certificates(&self, _: &Self) -> bool {
        match *self {}
    }
}

#[derive(Debug)]
pub enum Connector {}

impl Connector {
    pub fn new(_: &ClientSettings) -> io::Result<Self> {
        Err(absent())
    }

    pub async fn connect(&self, _: Box<dyn ByteStream>, _: &str) -> io::Result<TlsStream> {
        match *self {}
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        match *self {}
    }

    pub fn has_same_certificates(&self, _: &Self) -> bool {
        match *self {}
    }
}

#[derive(Debug)]
pub enum TlsStream {}

impl TlsStream {
    pub fn peer_certificate(&self) -> Option<Certificate> {
        match *self {}
    }
}

impl ByteStream for TlsStream {}

impl AsyncRead for TlsStream {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        match *self {}
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, _: &[u8]) -> Poll<io::Result<usize>> {
        match *self {}
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        match *self {}
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        match *self {}
    }
}
