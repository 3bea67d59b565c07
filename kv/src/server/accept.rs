//! Taking clients from a listener to the cores that will serve them.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

use futures::io::{AsyncWriteExt, copy, sink};
use rdma_kv_runtime::time::{sleep, timeout};
use rdma_kv_runtime::{spawn, spawn_on};
use tracing::{debug, warn};

use super::clients::Refusal;
use super::transports::Listen;
use super::{Admission, Shared};
use crate::command::Session;
use crate::config::MIN_RX_SIZE;
use crate::{Config, connection};

/// The pause after a failure to accept, such as for lack of descriptors, which would only repeat.
const RETRY: Duration = Duration::from_millis(100);

/// How many refused clients a listener explains itself to at once. Others are simply dropped.
const MAX_REFUSALS: usize = 16;

/// How long a refused client has to read the reason.
const REFUSAL_TIME: Duration = Duration::from_secs(2);

/// Accepts clients for as long as the listener's device exists.
pub(super) async fn accept<L: Listen>(listener: L, server: Arc<Shared>) {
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
        match Admission::request(&server, peer) {
            Ok(admission) => {
                let (id, core) = (admission.client().id, admission.client().core);
                let task = spawn_on(core, move || serve::<L>(arrival, admission));
                server.clients.attach(id, task);
            }
            Err(refusal) if Rc::strong_count(&refusals) <= MAX_REFUSALS => {
                spawn(timeout(REFUSAL_TIME, refuse::<L>(arrival, refusal, refusals.clone())));
            }
            Err(_) => {}
        }
    }
}

async fn serve<L: Listen>(arrival: L::Arrival, admission: Admission) {
    let peer = admission.client().peer.clone();
    let stream = match L::open(arrival, &admission.server().rules().config).await {
        Ok(stream) => stream,
        Err(error) => return warn!("cannot set up {peer}: {error}"),
    };
    match connection::serve(stream, Session::new(admission)).await {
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
