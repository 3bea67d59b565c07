//! A build with the feature.

mod clients;
mod cluster;
mod handshakes;
mod others;
mod pki;
mod replication;
mod settings;
mod traffic;

use std::io::{self, Read, Write};
use std::mem;
use std::net::SocketAddr;
use std::ops::Deref;
use std::process::Command;
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, StreamOwned};

use self::pki::Pki;
use crate::client::{Client, Pipe};
use crate::process::{BINARY, Server, free_port, loopback};

type TlsClient = Client<Box<dyn Pipe>>;

/// A server that has a TLS port beside its plain one.
struct TlsServer {
    server: Server,
    tls_port: u16,
    /// Of a client with a certificate.
    config: Arc<ClientConfig>,
}

impl TlsServer {
    fn start(pki: &Pki, flags: &str) -> Self {
        Self::spawn(Command::new(BINARY), pki, flags)
    }

    fn spawn(command: Command, pki: &Pki, flags: &str) -> Self {
        let tls_port = free_port();
        let flags = format!("--tls-port {tls_port} {} {flags}", pki.flags());
        let server = Server::spawn(command, &flags).ready();
        Self { server, tls_port, config: pki.client_config(Some("client")) }
    }

    fn tls_client(&self) -> TlsClient {
        connect(self.tls_port, &self.config)
    }

    /// The outcome of a `PING` from a client with other settings.
    fn ping(&self, config: &Arc<ClientConfig>) -> Result<(), String> {
        ping(&mut connect(self.tls_port, config))
    }
}

impl Deref for TlsServer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

/// The handshake comes with the first command.
fn connect(port: u16, config: &Arc<ClientConfig>) -> TlsClient {
    connect_to(loopback(port), config)
}

fn connect_to(address: SocketAddr, config: &Arc<ClientConfig>) -> TlsClient {
    let mut client = Client::tcp(address).unwrap().boxed();
    let socket = mem::replace(client.stream(), Box::new(io::empty()));
    *client.stream() = Box::new(StreamOwned::new(session(config), socket));
    client
}

fn session(config: &Arc<ClientConfig>) -> ClientConnection {
    ClientConnection::new(config.clone(), "localhost".try_into().unwrap()).unwrap()
}

fn ping(client: &mut TlsClient) -> Result<(), String> {
    let (stream, mut reply) = (client.stream(), [0; 7]);
    // A server that hangs up may have said why.
    let _ = stream.write_all(b"PING\r\n");
    stream.read_exact(&mut reply).map_err(|error| error.to_string())?;
    assert_eq!(&reply, b"+PONG\r\n");
    Ok(())
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}
