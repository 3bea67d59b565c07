//! TLS over TCP. A client is admitted first, and then has its handshake on its own core.
//!
//! Anybody who can reach the port can start a handshake. So the [`Lobby`] bounds how many are under
//! way, and the [`turnstile`] how much of a core they take.

mod lobby;
mod turnstile;

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::net::{self, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::future::select;
use rdma_kv_runtime::net::TcpListener;
use rdma_kv_runtime::time::sleep;
use rdma_kv_tls::{Acceptor, TlsStream};
use tracing::debug;

pub(in crate::server) use self::lobby::Lobby;
use self::lobby::Place;
use super::Listen;
use crate::config::Config;
use crate::shared::{Client, Peer, Rulebook};

/// The longest that a handshake may take.
const TIME_LIMIT: Duration = Duration::from_secs(10);

/// How long a client may keep its handshake waiting in all, once another wants its place.
const CROWDED_LIMIT: Duration = Duration::from_secs(2);

const WATCH_PERIOD: Duration = Duration::from_millis(250);

pub(in crate::server) struct TlsListener {
    tcp: TcpListener,
    lobby: Arc<Lobby>,
    rulebook: Arc<Rulebook>,
}

impl TlsListener {
    pub(in crate::server) fn bind(
        address: SocketAddr,
        lobby: Arc<Lobby>,
        rulebook: Arc<Rulebook>,
    ) -> io::Result<Self> {
        Ok(Self { tcp: TcpListener::bind(address)?, lobby, rulebook })
    }
}

impl Listen for TlsListener {
    type Arrival = (net::TcpStream, Place);
    type Stream = TlsStream;

    const FAILS_OFTEN: bool = true;

    async fn next(&self) -> io::Result<(Self::Arrival, Peer)> {
        let (socket, peer) = self.tcp.next().await?;
        // Meanwhile further clients wait in the kernel's backlog.
        let place = self.lobby.enter(|| self.rulebook.rules().config.max_clients).await;
        Ok(((socket, place), peer.with_tls()))
    }

    async fn open(
        (socket, place): Self::Arrival,
        config: &Config,
        client: Option<&Client>,
    ) -> io::Result<TlsStream> {
        let credentials = config.tls.credentials.as_ref();
        let acceptor = &credentials.ok_or_else(|| io::Error::other("TLS is off"))?.acceptor;
        // Boxed, or the connection would have room for it all its life.
        let stream = Box::pin(shake_hands(socket, &place, acceptor, config, client)).await?;
        if let Some((client, field)) = client.zip(config.tls.user_field)
            && let Some(certificate) = stream.peer_certificate()
        {
            let peer = &client.peer;
            peer.certify(field.of(certificate));
            debug!("the certificate of {peer} names the users {:?}", peer.certified_users());
        }
        Ok(stream)
    }
}

async fn shake_hands(
    socket: net::TcpStream,
    place: &Place,
    acceptor: &Acceptor,
    config: &Config,
    client: Option<&Client>,
) -> io::Result<TlsStream> {
    let socket = Box::new(TcpListener::open(socket, config, client).await?);
    // The time in the queue for a turn is not the client's fault. `None` while it is there.
    let (started, excused) = (Instant::now(), Cell::new(Some(Duration::ZERO)));
    let turn = async || {
        let (queued, before) = (Instant::now(), excused.take());
        let turn = turnstile::pass().await;
        excused.set(before.map(|it| it + queued.elapsed()));
        turn
    };
    let overdue = async {
        let reason = loop {
            sleep(WATCH_PERIOD).await;
            let taken = started.elapsed();
            if taken > TIME_LIMIT {
                break "its handshake has taken more than 10 s";
            }
            if excused.get().is_some_and(|it| taken > it + CROWDED_LIMIT) && place.is_wanted() {
                break "its handshake has taken more than 2 s, and others are waiting";
            }
        };
        Err(io::Error::new(io::ErrorKind::TimedOut, reason))
    };
    if let Some(client) = client {
        client.attach().await;
    }
    let mut outcome = pin!(async {
        select(pin!(acceptor.accept(socket, turn)), pin!(overdue)).await.factor_first().0
    });
    poll_fn(|cx| match client {
        Some(client) if client.is_killed() => Poll::Ready(Err(io::Error::new(
            io::ErrorKind::ConnectionAborted,
            "the server ended the connection",
        ))),
        _ => outcome.as_mut().poll(cx),
    })
    .await
}
