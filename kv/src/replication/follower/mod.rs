//! A replica's link to its primary: connect, sync, follow, and after any failure start again.

mod acknowledgement;
mod areas;
mod greeting;
mod handover;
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
use rdma_kv_runtime::spawn_on;
use rdma_kv_runtime::time::{Interval, interval, sleep};
use rdma_kv_store::Store;
use tracing::{info, warn};

use self::acknowledgement::Acknowledger;
use crate::buffer::Input;
use crate::command::{Replay, Step};
use crate::config::Primary;
use crate::shared::{
    AppendLog, Channels, Clients, LinkState, Node, Replicas, Role, Rulebook, Saves,
};

/// Between two attempts to connect, and between two acknowledgements.
const PERIOD: Duration = Duration::from_secs(1);

/// The first pause after a link that broke as soon as it was up. Each further one is twice as long.
const FIRST_PAUSE: Duration = Duration::from_millis(50);

/// The parts of the server that its link to a primary uses.
pub(crate) struct Follower {
    pub(crate) store: Arc<Store>,
    pub(crate) rulebook: Arc<Rulebook>,
    pub(crate) role: Arc<Role>,
    /// The link is listed as one of them.
    pub(crate) clients: Arc<Clients>,
    /// Ours, which have to start again when the history changes.
    pub(crate) replicas: Arc<Replicas>,
    /// For the messages in the primary's stream.
    pub(crate) channels: Arc<Channels>,
    /// A full sync outdates the file.
    pub(crate) saves: Arc<Saves>,
    /// The primary is told how far that has got.
    pub(crate) log: Arc<AppendLog>,
    /// In a cluster, the stream also says which slots are moving.
    pub(crate) node: Option<Arc<Node>>,
}

impl Follower {
    /// Follows each primary that the server is given.
    pub(crate) async fn serve(self: Arc<Self>) {
        self.role
            .start_followers(|request| {
                let follower = self.clone();
                spawn_on(request.core, move || follow(follower, request.primary, request.epoch))
            })
            .await;
    }
}

/// `epoch` is that of the rules under which `primary` is ours.
async fn follow(follower: Arc<Follower>, primary: Primary, epoch: u64) {
    let (mut last_error, mut pause) = (String::new(), Duration::ZERO);
    loop {
        let started = Instant::now();
        follower.role.link.lock().heard = Some(started);
        let (Err(error), _) =
            select(pin!(attempt(&follower, &primary, epoch)), pin!(watch(&follower)))
                .await
                .factor_first();
        let was_up = mark(&follower, epoch, LinkState::Connecting);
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
fn mark(follower: &Follower, epoch: u64, state: LinkState) -> bool {
    let (rules, is_up) = (follower.rulebook.rules(), state == LinkState::Connected);
    if rules.epoch == epoch {
        if rules.link_is_up != is_up {
            follower.rulebook.amend(|rules| rules.link_is_up = is_up && rules.epoch == epoch);
        }
        let link = &mut *follower.role.link.lock();
        link.state = state;
        link.down_since = if rules.link_is_up { Some(Instant::now()) } else { link.down_since };
    }
    rules.link_is_up
}

async fn watch(follower: &Follower) -> io::Result<Infallible> {
    loop {
        sleep(PERIOD).await;
        let silence = follower.role.link.lock().heard.map_or(Duration::ZERO, |at| at.elapsed());
        if silence.as_secs() > follower.rulebook.rules().config.repl_timeout {
            return Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "it has been silent for longer than repl-timeout",
            ));
        }
    }
}

async fn attempt(follower: &Follower, primary: &Primary, epoch: u64) -> io::Result<Infallible> {
    let mut wire = greeting::open(follower, primary).await?;
    sync::sync(follower, &mut wire, epoch).await?;
    mark(follower, epoch, LinkState::Connected);
    info!("following the primary at {primary}");

    let Follower { store, rulebook, channels, saves, node, .. } = follower;
    let mut replay = Replay::new(store, rulebook, channels, saves, node.as_deref(), epoch);
    let mut input = Input::for_stream();
    let (mut ticks, mut pace) = (interval(PERIOD), Pace::new());
    let mut acknowledger = Acknowledger::new(follower);
    let (mut owes_ack, mut pass) = (true, None);
    loop {
        if mem::take(&mut owes_ack) {
            acknowledger.send(&mut wire).await?;
        }
        let edition = store.gate.edition();
        let step = replay.run(&mut input);
        drop(pass.take());
        match step? {
            Step::Asked => {
                acknowledger.note_interest();
                owes_ack = true;
            }
            Step::Gate => {
                let turn = store.gate.pass();
                owes_ack = until_tick(&mut ticks, turn.turn()).await.is_none();
                pass = (!owes_ack).then_some(turn);
                excuse_silence(follower);
            }
            Step::Paused => {
                // A change of the rules wakes every client, and the link is one.
                let amended = poll_fn(|_| {
                    if store.gate.edition() == edition { Poll::Pending } else { Poll::Ready(()) }
                });
                owes_ack = until_tick(&mut ticks, amended).await.is_none();
                excuse_silence(follower);
            }
            Step::Compile(mut compiling) => {
                let compiled = loop {
                    excuse_silence(follower);
                    match until_tick(&mut ticks, &mut compiling).await {
                        Some(compiled) => break compiled,
                        None => acknowledger.send(&mut wire).await?,
                    }
                };
                replay.supply(compiled);
            }
            Step::Starved => {
                pace.step().await;
                let mut has_waited = false;
                let read = poll_fn(|cx| {
                    let read = input.poll_read_from(&mut wire.reader, cx);
                    has_waited |= read.is_pending();
                    match read {
                        Poll::Pending => acknowledger.poll_news(cx).map(|()| None),
                        read => read.map(Some),
                    }
                });
                owes_ack = until_tick(&mut ticks, read).await.flatten().transpose()?.is_none();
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
fn excuse_silence(follower: &Follower) {
    follower.role.link.lock().heard = Some(Instant::now());
}
