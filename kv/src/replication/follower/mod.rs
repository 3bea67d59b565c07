//! A replica's link to its primary: connect, sync, follow, and after any failure start again.

mod areas;
mod sync;
mod wire;

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{io, mem};

use futures::future::{Either, select};
use rdma_kv_runtime::internal::Pace;
use rdma_kv_runtime::time::{Interval, interval, sleep};
use tracing::{info, warn};

use self::wire::Wire;
use crate::command::{Replay, Step};
use crate::config::Primary;
use crate::connection::Input;
use crate::server::Shared;

/// Between two attempts to connect, and between two acknowledgements.
const PERIOD: Duration = Duration::from_secs(1);

/// The first pause after a link that broke as soon as it was up. Each further one is twice as long.
const FIRST_PAUSE: Duration = Duration::from_millis(50);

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
    let (mut last_error, mut pause) = (String::new(), Duration::ZERO);
    loop {
        let started = Instant::now();
        server.replication.link.lock().heard = Some(started);
        let (Err(error), _) = select(pin!(attempt(&server, &primary, epoch)), pin!(watch(&server)))
            .await
            .factor_first();
        let was_up = mark(&server, epoch, LinkState::Connecting);
        // A primary that is down is worth one line.
        if was_up || error.to_string() != last_error {
            last_error = error.to_string();
            warn!("no link to the primary at {primary}: {last_error}");
        }
        pause = match was_up {
            true if started.elapsed() > PERIOD => Duration::ZERO,
            true => (2 * pause).clamp(FIRST_PAUSE, PERIOD),
            false => PERIOD,
        };
        sleep(pause).await;
        // The time that it took to find the primary says nothing of how well the link will hold.
        pause = if was_up { pause } else { Duration::ZERO };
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

    let (mut replay, mut input) = (Replay::new(server.clone(), epoch), Input::for_stream());
    let (mut ticks, mut pace) = (interval(PERIOD), Pace::new());
    let (mut owes_ack, mut pass) = (true, None);
    loop {
        if mem::take(&mut owes_ack) {
            wire.send(&["REPLCONF", "ACK", &server.store.journal.offset().to_string()]).await?;
        }
        let edition = server.store.gate.edition();
        let step = replay.run(&mut input);
        drop(pass.take());
        match step? {
            Step::Asked => owes_ack = true,
            Step::Gate => {
                let turn = server.store.gate.pass();
                owes_ack = until_tick(&mut ticks, turn.turn()).await.is_none();
                pass = (!owes_ack).then_some(turn);
                excuse_silence(server);
            }
            Step::Paused => {
                // A change of the rules wakes every client, and the link is one.
                let amended = poll_fn(|_| {
                    if server.store.gate.edition() == edition {
                        Poll::Pending
                    } else {
                        Poll::Ready(())
                    }
                });
                owes_ack = until_tick(&mut ticks, amended).await.is_none();
                excuse_silence(server);
            }
            Step::Starved => {
                pace.step().await;
                let mut has_waited = false;
                let read = poll_fn(|cx| {
                    let read = input.poll_read_from(&mut wire.reader, cx);
                    has_waited |= read.is_pending();
                    read
                });
                owes_ack = until_tick(&mut ticks, read).await.transpose()?.is_none();
                if has_waited {
                    pace = Pace::new();
                }
            }
        }
    }
}

/// Gives up `future`, which is cancel safe, when it is time for an acknowledgement.
async fn until_tick<T>(ticks: &mut Interval, future: impl Future<Output = T>) -> Option<T> {
    match select(pin!(ticks.tick()), pin!(future)).await {
        Either::Left(_) => None,
        Either::Right((output, _)) => Some(output),
    }
}

/// The primary is not silent while we do not listen.
fn excuse_silence(server: &Shared) {
    server.replication.link.lock().heard = Some(Instant::now());
}
