//! Taking clients from a listener to the cores that will serve them.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

use futures::io::{AsyncWriteExt, copy, sink};
use rdma_kv_runtime::time::{sleep, timeout};
use rdma_kv_runtime::{spawn, spawn_on};
use tracing::{debug, warn};

use super::transports::Listen;
use crate::command::Session;
use crate::config::{Config, MIN_RX_SIZE};
use crate::connection::ServerConnection;
use crate::replication::Feeder;
use crate::shared::{Refusal, Registration, Shared};

/// The pause after a failure to accept, such as for lack of descriptors, which would only repeat.
const RETRY: Duration = Duration::from_millis(100);

/// How many refused clients a listener explains itself to at once. Others are simply dropped.
const MAX_REFUSALS: usize = 16;

/// How long a refused client has to read the reason.
const REFUSAL_TIME: Duration = Duration::from_secs(2);

/// Accepts clients for as long as the listener's device exists.
pub(super) async fn accept<L: Listen>(listener: L, server: Arc<Shared>, feeder: Arc<Feeder>) {
    // Each refusal in progress holds a clone.
    let refusals = Rc::new(());
    let mut failing = false;
    loop {
        let (arrival, peer) = match listener.next().await {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == io::ErrorKind::NotConnected => {
                return warn!("a listener has closed: {error}");
            }
            Err(error) => {
                if !mem::replace(&mut failing, true) {
                    warn!("cannot accept a client: {error}");
                }
                sleep(RETRY).await;
                continue;
            }
        };
        failing = false;
        match server.clients.admit(peer, &server.rulebook.rules().config) {
            Ok(registration) => {
                let (id, core) = (registration.client().id, registration.client().core);
                let (shared, feeder) = (server.clone(), feeder.clone());
                let task =
                    spawn_on(core, move || serve::<L>(arrival, registration, shared, feeder));
                server.clients.attach(id, task);
            }
            Err(refusal) if Rc::strong_count(&refusals) <= MAX_REFUSALS => {
                spawn(timeout(REFUSAL_TIME, refuse::<L>(arrival, refusal, refusals.clone())));
            }
            Err(_) => {}
        }
    }
}

async fn serve<L: Listen>(
    arrival: L::Arrival,
    registration: Registration,
    server: Arc<Shared>,
    feeder: Arc<Feeder>,
) {
    let peer = registration.client().peer.clone();
    let stream = match L::open(arrival, &server.rulebook.rules().config).await {
        Ok(stream) => stream,
        Err(error) => return warn!("cannot set up {peer}: {error}"),
    };
    let mut connection = ServerConnection::open(stream, Session::new(server, registration)).await;
    let outcome = match connection.converse().await {
        // Boxed, or every connection would have room for it.
        Ok(Some(request)) => Box::pin(feeder.feed(&mut connection, request)).await,
        outcome => outcome.map(drop),
    };
    match connection.close(outcome).await {
        Ok(()) => {}
        Err(error) if is_misconduct(&error) => warn!("dropped {peer}: {error}"),
        Err(error) => debug!("lost {peer}: {error}"),
    }
}

fn is_misconduct(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::QuotaExceeded | io::ErrorKind::InvalidData)
}

async fn refuse<L: Listen>(arrival: L::Arrival, refusal: Refusal, _turn: Rc<()>) -> io::Result<()> {
    let mut stream =
        L::open(arrival, &Config { rdma_rx_size: Some(MIN_RX_SIZE), ..Config::default() }).await?;
    stream.write_all(refusal.reply().as_bytes()).await?;
    // Dropping a stream that has unread input resets it, and the client may never see why.
    stream.close().await?;
    copy(stream, &mut sink()).await.map(drop)
}
