//! Taking clients from a listener to the cores that will serve them.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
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

/// A core warns of one failed handshake in this time, and logs the others as details.
const WARNING_PERIOD: Duration = Duration::from_secs(1);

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
                let (tls, turn) = (server.rulebook.rules().config.tls.clone(), refusals.clone());
                let config = Config { rdma_rx_size: Some(MIN_RX_SIZE), tls, ..Config::default() };
                spawn(timeout(REFUSAL_TIME, refuse::<L>(arrival, refusal, config, turn)));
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
    let client = registration.client().clone();
    let peer = &client.peer;
    let stream = match L::open(arrival, &server.rulebook.rules().config, Some(&client)).await {
        Ok(stream) => stream,
        Err(error) if L::FAILS_OFTEN && !is_worth_a_warning(&error) => {
            return debug!("cannot set up {peer}: {error}");
        }
        Err(error) => return warn!("cannot set up {peer}: {error}"),
    };
    let mut connection = ServerConnection::open(stream, Session::new(server, registration)).await;
    connection.session.log_in_by_certificate();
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

/// A load balancer's check, which connects and hangs up, never is.
fn is_worth_a_warning(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionAborted, ConnectionReset, UnexpectedEof};
    thread_local! {
        static WARNED: Cell<Option<Instant>> = const { Cell::new(None) };
    }
    let is_due = WARNED.get().is_none_or(|at| at.elapsed() > WARNING_PERIOD)
        && !matches!(error.kind(), ConnectionAborted | ConnectionReset | UnexpectedEof);
    if is_due {
        WARNED.set(Some(Instant::now()));
    }
    is_due
}

fn is_misconduct(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::QuotaExceeded | io::ErrorKind::InvalidData)
}

async fn refuse<L: Listen>(
    arrival: L::Arrival,
    refusal: Refusal,
    config: Config,
    _turn: Rc<()>,
) -> io::Result<()> {
    let mut stream = L::open(arrival, &config, None).await?;
    stream.write_all(refusal.reply().as_bytes()).await?;
    // Dropping a stream that has unread input resets it, and the client may never see why.
    stream.close().await?;
    copy(stream, &mut sink()).await.map(drop)
}
