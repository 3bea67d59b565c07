//! Whether the server could listen where its settings say. Nothing is accepted, and no file is made.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::SocketAddr;
use std::path::Path;

use rdma_kv_runtime::net::TcpListener;

use super::{Report, can_write};
use crate::config::{Config, Transport};
use crate::server::endpoints::{Endpoint, Wanted, wanted};
use crate::server::transports::bind_rdma;

pub(super) async fn check(config: &Config, report: &mut Report) {
    let rdma_is_optional = config.rdma_port.is_none();
    let config = if rdma_is_optional { &config.with_default_rdma() } else { config };
    let wanted = match wanted(config).await {
        Ok(wanted) => wanted,
        Err(error) => {
            return report.error(error, "correct the name, or put - before it to make it optional");
        }
    };
    if config.tls.port != 0 && [config.port, config.metrics_port].contains(&config.tls.port) {
        report.error("tls-port is the same as another TCP port", "choose another, or set port 0");
    }
    let outcomes = Vec::from_iter(wanted.iter().map(|it| (it, probe(&it.endpoint, config))));
    let served = outcomes.iter().filter(|(_, outcome)| outcome.is_ok());
    let served = Vec::from_iter(served.map(|(it, _)| &it.endpoint));

    for (Wanted { endpoint, optional }, outcome) in outcomes {
        let Err(error) = outcome else {
            report.ok(format_args!("can listen on {endpoint}"));
            continue;
        };
        let (finding, transport) =
            (format!("cannot listen on {endpoint}: {error}"), endpoint.transport());
        if *optional
            && error.kind() != ErrorKind::AddrInUse
            && served.iter().any(|it| it.is_like(endpoint))
        {
            report.ok(format_args!("{endpoint} is optional, and is skipped: {error}"));
        } else if rdma_is_optional && transport == Some(Transport::Rdma) {
            report.warning(finding, remedy(endpoint, &error));
        } else {
            report.error(finding, remedy(endpoint, &error));
        }
    }
    if !report.has_error && served.iter().all(|it| it.transport().is_none()) {
        report.error(
            "there is nowhere to listen",
            "set port, tls-port, rdma-port, unixsocket or shmsocket",
        );
    }
}

fn probe(endpoint: &Endpoint, config: &Config) -> io::Result<()> {
    match endpoint {
        Endpoint::Tcp(address)
        | Endpoint::Tls(address)
        | Endpoint::Bus(address)
        | Endpoint::Metrics(address) => TcpListener::bind(*address).map(drop),
        Endpoint::Rdma(address) => bind_rdma(*address, *config.rx_sizes().start()).map(drop),
        Endpoint::Unix(path) | Endpoint::Shm(path) => probe_socket(path),
    }
}

fn probe_socket(path: &Path) -> io::Result<()> {
    SocketAddr::from_pathname(path)?;
    if path.symlink_metadata().is_ok_and(|file| !file.file_type().is_socket()) {
        return Err(io::Error::other("another kind of file is there"));
    }
    can_write(path)
}

fn remedy(endpoint: &Endpoint, error: &io::Error) -> &'static str {
    match (endpoint, error.kind()) {
        (_, ErrorKind::AddrInUse) => "stop what listens there, or choose another port",
        (Endpoint::Unix(_) | Endpoint::Shm(_), _) => {
            "choose a short path that the server's user can create"
        }
        (_, ErrorKind::PermissionDenied) => "choose a port above 1023",
        (Endpoint::Rdma(_), _) => {
            "see the devices and limits above and set rdma-bind, or set rdma-port 0 for no RDMA"
        }
        _ => "choose one of this machine's addresses",
    }
}
