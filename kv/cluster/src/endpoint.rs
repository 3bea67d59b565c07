//! Where a node is reached.

use std::borrow::Cow;
use std::net::{Ipv4Addr, Ipv6Addr};

/// How a client is connected, which decides the addresses that it is told.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Audience {
    /// Whether it uses TLS.
    pub tls: bool,
    /// Whether it uses IPv6.
    pub ipv6: bool,
}

/// A node's addresses. A port of 0 and an empty text mean that there is none, or that it is unknown.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Endpoint {
    /// The address at which other nodes reach it. A node learns its own when it first meets another.
    pub ip: String,
    /// Its plain port.
    pub tcp_port: u16,
    /// Its TLS port.
    pub tls_port: u16,
    /// The port of its bus.
    pub bus_port: u16,
    /// The hostname that it announces.
    pub hostname: String,
    /// The address that it announces to IPv4 clients.
    pub client_ipv4: Option<Ipv4Addr>,
    /// The address that it announces to IPv6 clients.
    pub client_ipv6: Option<Ipv6Addr>,
    /// The plain port that it announces to clients.
    pub client_tcp_port: u16,
    /// The TLS port that it announces to clients.
    pub client_tls_port: u16,
}

impl Endpoint {
    /// The address to tell a client.
    pub fn ip_for(&self, client: Audience) -> Cow<'_, str> {
        match (client.ipv6, self.client_ipv4, self.client_ipv6) {
            (false, Some(ip), _) => ip.to_string().into(),
            (true, _, Some(ip)) => ip.to_string().into(),
            _ => self.ip.as_str().into(),
        }
    }

    /// The port to tell a client.
    pub fn port_for(&self, client: Audience) -> u16 {
        match client.tls {
            true => first_set(self.client_tls_port, self.tls_port),
            false => first_set(self.client_tcp_port, self.tcp_port),
        }
    }
}

/// The first port, or the second if the first is not set.
pub(crate) fn first_set(port: u16, otherwise: u16) -> u16 {
    if port == 0 { otherwise } else { port }
}
