//! From a host, as a setting or another node gives it, to an address.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use rdma_kv_runtime::spawn_blocking;

pub(crate) async fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    let literal = match host {
        "*" => Some(IpAddr::from(Ipv4Addr::UNSPECIFIED)),
        "::*" => Some(Ipv6Addr::UNSPECIFIED.into()),
        _ => host.parse().ok(),
    };
    if let Some(ip) = literal {
        return Ok((ip, port).into());
    }
    let name = (host.to_owned(), port);
    let addresses = spawn_blocking(move || name.to_socket_addrs()).await??;
    // Like Valkey, prefer IPv4.
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| io::Error::other("it has no address"))
}
