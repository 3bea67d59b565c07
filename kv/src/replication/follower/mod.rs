//! A replica's link to its primary: connect, sync, follow, and after any failure start again.

mod areas;
mod sync;
mod wire;

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::future::select;
use rdma_kv_runtime::time::{interval, sleep};
use rdma_kv_runtime::yield_now;
use tracing::{info, warn};

use self::wire::Wire;
use crate::command::{Replay, Step};
use crate::config::Primary;
use crate::connection::Input;
use crate::server::Shared;

/// Between two attempts to connect, and between two acknowledgements.
const PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
pub(crate) struct LinkStatus {
    pub(crate) state: LinkState,
    /// When the primary was last heard from.
    pub(crate) heard: Option<Instant>,
    /// `None` if it has never been up.
    pub(crate) down_since: Option<Instant>,
    /// The bytes of the snapshot that have been loaded.
    pub(crate) loaded: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum LinkState {
    #[default]
    Connecting,
    Syncing,
    Connected,
}

/// `epoch` is that of the rules under which `primary` is ours.
pub(super) async fn follow(server: Arc<Shared>, primary: Primary, epoch: u64) {
    let mut last_error = String::new();
    loop {
        server.replication.link.lock().heard = Some(Instant::now());
        let (Err(error), _) = select(pin!(attempt(&server, &primary, epoch)), pin!(watch(&server)))
            .await
            .factor_first();
        let was_up = mark(&server, epoch, LinkState::Connecting);
        // A primary that is down is worth one line.
        if was_up || error.to_string() != last_error {
            last_error = error.to_string();
            warn!("no link to the primary at {primary}: {last_error}");
        }
        if !was_up {
            sleep(PERIOD).await;
        }
    }
}

/// Returns whether the link was up before.
fn mark(server: &Shared, epoch: u64, state: LinkState) -> bool {
    let (rules, is_up) = (server.rules(), state == LinkState::Connected);
    if rules.epoch == epoch {
        if rules.link_is_up != is_up {
            server.amend(|rules| rules.link_is_up = is_up && rules.epoch == epoch);
        }
        let link = &mut *server.replication.link.lock();
        link.state = state;
        link.down_since = if rules.link_is_up { Some(Instant::now()) } else { link.down_since };
    }
    rules.link_is_up
}

async fn watch(server: &Shared) -> io::Result<Infallible> {
    loop {
        sleep(PERIOD).await;
        let silence =
            server.replication.link.lock().heard.map_or(Duration::ZERO, |at| at.elapsed());
        if silence.as_secs() > server.rules().config.repl_timeout {
            return Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "it has been silent for longer than repl-timeout",
            ));
        }
    }
}

async fn attempt(server: &Arc<Shared>, primary: &Primary, epoch: u64) -> io::Result<Infallible> {
    let mut wire = Wire::connect(server, primary).await?;
    sync::sync(server, &mut wire, epoch).await?;
    mark(server, epoch, LinkState::Connected);
    info!("following the primary at {primary}");

    let (mut replay, mut input, mut ticks) =
        (Replay::new(server.clone(), epoch), Input::default(), interval(PERIOD));
    let (mut owes_ack, mut pass) = (true, None);
    loop {
        if std::mem::take(&mut owes_ack) {
            wire.send(&["REPLCONF", "ACK", &server.store.journal.offset().to_string()]).await?;
        }
        let step = replay.run(&mut input);
        drop(pass.take());
        match step? {
            Step::Asked => owes_ack = true,
            Step::Gate => pass.insert(server.store.gate.pass()).turn().await,
            Step::Starved => {
                yield_now().await;
                let mut tick = pin!(ticks.tick());
                owes_ack = poll_fn(|cx| match tick.as_mut().poll(cx) {
                    Poll::Ready(_) => Poll::Ready(Ok(true)),
                    Poll::Pending => input.poll_read_from(&mut wire.reader, cx).map_ok(|_| false),
                })
                .await?;
            }
        }
    }
}
