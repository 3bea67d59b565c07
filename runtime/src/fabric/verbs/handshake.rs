//! Listening, accepting and connecting.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use super::cm::{Event, Id, ReadDepths};
use super::cm_events::{BACKLOG, Endpoint};
use super::connection::Connection;
use super::device::Context;
use super::domain::Domain;
use super::hub::Hub;
use super::parts::Parts;
use super::sizes::with_amount_needed;
use super::sys;
use crate::fabric::link::within_handshake_limit;
use crate::fabric::{Options, QueuePair};

pub(in crate::fabric) struct Listener {
    endpoint: Endpoint,
    /// Opened at the start, so that a device that cannot serve is an error then and not later.
    _hubs: Vec<Rc<Hub>>,
    lost: std::cell::OnceCell<String>,
}

impl Listener {
    pub(in crate::fabric) fn bind(address: SocketAddr) -> io::Result<Self> {
        let mut contexts = open_devices()?;
        let endpoint = Endpoint::new()?;
        let explain = |error: io::Error| match error.raw_os_error() {
            Some(libc::ENODEV | libc::EADDRNOTAVAIL | libc::ENOENT) => io::Error::new(
                io::ErrorKind::AddrNotAvailable,
                format!("{} is on no RDMA device", address.ip()),
            ),
            Some(libc::EADDRINUSE) => {
                io::Error::new(error.kind(), format!("RDMA port {} is in use", address.port()))
            }
            _ => sys::failed("listen", error),
        };
        endpoint.id.bind(address).map_err(|error| {
            // The kernel also calls an address unavailable if a wildcard listener has the port.
            let any_port = SocketAddr::new(address.ip(), 0);
            let in_use = error.kind() == io::ErrorKind::AddrNotAvailable
                && Endpoint::new().and_then(|probe| probe.id.bind(any_port)).is_ok();
            explain(if in_use { io::Error::from_raw_os_error(libc::EADDRINUSE) } else { error })
        })?;
        if !address.ip().is_unspecified() {
            // The kernel binds a loopback address to no device, and would then listen on them all.
            contexts.retain(|context| context.raw() == endpoint.id.context());
        }

        let (mut hubs, mut failures) = (Vec::new(), Vec::new());
        for context in contexts {
            let hub = Domain::shared(context.raw().addr()).and_then(|domain| {
                Hub::for_listener(&domain).map_err(|error| {
                    io::Error::new(error.kind(), format!("cannot use {}: {error}", context.name()))
                })
            });
            match hub {
                Ok(hub) => hubs.push(hub),
                Err(error) => failures.push(with_amount_needed(error)),
            }
        }
        let last = failures.pop_if(|_| hubs.is_empty());
        for failure in failures {
            tracing::warn!("the RDMA listener on {address} {failure}");
        }
        if hubs.is_empty() {
            return Err(last.unwrap_or_else(|| explain(io::Error::from_raw_os_error(libc::ENODEV))));
        }
        endpoint.id.listen(BACKLOG).map_err(explain)?;
        Ok(Self { endpoint, _hubs: hubs, lost: <_>::default() })
    }

    pub(in crate::fabric) fn local_addr(&self) -> SocketAddr {
        self.endpoint.id.local_addr()
    }

    pub(in crate::fabric) async fn accept(&self) -> io::Result<ConnectRequest> {
        loop {
            if let Some(cause) = self.lost.get() {
                return Err(io::Error::new(io::ErrorKind::NotConnected, cause.clone()));
            }
            match poll_fn(|cx| self.endpoint.poll_event(cx)).await {
                Event::Request(id, depths) => return Ok(ConnectRequest { id, depths }),
                Event::Failed(error) => drop(self.lost.set(error.to_string())),
                Event::Progress | Event::Disconnected => {}
            }
        }
    }
}

pub(in crate::fabric) struct ConnectRequest {
    id: Id,
    depths: ReadDepths,
}

impl ConnectRequest {
    pub(in crate::fabric) fn peer_addr(&self) -> SocketAddr {
        self.id.peer_addr()
    }

    pub(in crate::fabric) fn local_addr(&self) -> SocketAddr {
        self.id.local_addr()
    }

    pub(in crate::fabric) async fn accept(self, options: &Options) -> io::Result<QueuePair> {
        establish(Endpoint::adopt(self.id)?, Some(self.depths), options).await
    }
}

pub(in crate::fabric) async fn connect(
    peer: SocketAddr,
    options: &Options,
) -> io::Result<QueuePair> {
    open_devices()?;
    let endpoint = Endpoint::new()?;
    let step = async || match poll_fn(|cx| endpoint.poll_event(cx)).await {
        Event::Failed(error) => Err(error),
        _ => Ok(()),
    };
    endpoint.id.resolve_address(peer)?;
    step().await?;
    endpoint.id.resolve_route(options.traffic_class)?;
    step().await?;
    establish(endpoint, None, options).await
}

async fn establish(
    endpoint: Endpoint,
    asked: Option<ReadDepths>,
    options: &Options,
) -> io::Result<QueuePair> {
    let parts = Parts::gather(endpoint.id.context().addr(), options).await?;
    let connection = Connection::start(endpoint, asked, parts, options)?;
    // Made first, so that dropping this future closes the connection.
    let queue_pair = QueuePair::new(connection.clone());
    within_handshake_limit(poll_fn(|cx| connection.poll_established(cx))).await?;
    Ok(queue_pair)
}

fn open_devices() -> io::Result<Vec<Context>> {
    let contexts = Context::all();
    if contexts.is_empty() {
        return Err(io::Error::new(io::ErrorKind::NotFound, "there is no RDMA device"));
    }
    Ok(contexts)
}
