//! The task that drives a cluster's state machine: it feeds it time and messages, and carries out
//! its actions in order. Floor 5.
//!
//! While an action is under way, no message is taken. So whatever a message follows from is on the
//! disk, and in force on all cores, before that message is sent.

mod file;
mod link;
mod links;
mod purge;
mod role;

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, net};

use futures::channel::mpsc;
use futures::future::{Either, join, select};
use futures::{FutureExt, SinkExt, StreamExt};
use rdma_kv_cluster::{Action, TICK};
use rdma_kv_runtime::internal::Notify;
use rdma_kv_runtime::net::TcpListener;
use rdma_kv_runtime::time::{sleep, timeout};
use rdma_kv_runtime::{spawn_blocking, yield_now};
use tracing::{debug, error, info};

pub(crate) use self::file::NodesFile;
use self::link::Event;
use self::links::Links;
pub(crate) use self::purge::occupied_slots;
use crate::shared::{Node, Settled, Shared, Topic};

/// The events that are taken together, so that one save serves them all.
const BATCH: usize = 64;

/// Between two attempts to write the file, or to accept a link.
const RETRY: Duration = Duration::from_millis(500);

/// The longest that a node stays down after its bus has come back, to hear what it has missed.
const MAX_REJOIN: Duration = Duration::from_secs(5);

pub(crate) struct Bus {
    server: Arc<Shared>,
    node: Arc<Node>,
    file: Arc<NodesFile>,
    links: Links,
    events: mpsc::Receiver<Event>,
    settled: Settled,
    /// Notified when the rules have slots to purge.
    purges: Arc<Notify>,
    /// When a node that has been cut off may serve again.
    rejoins_at: Option<Instant>,
    /// Whether writes have yet to be paused for a replica.
    owes_pause: bool,
}

/// Takes the links that other nodes open to the [`Bus`].
#[derive(Clone)]
pub(crate) struct Porter(mpsc::Sender<Event>);

impl Porter {
    pub(crate) async fn serve(mut self, listener: TcpListener) {
        loop {
            match listener.accept_std().await {
                Ok((socket, _)) => drop(self.0.send(Event::Arrived(socket)).await),
                Err(error) => {
                    debug!("cannot accept a link of the bus: {error}");
                    sleep(RETRY).await;
                }
            }
        }
    }
}

impl Bus {
    pub(crate) fn new(server: Arc<Shared>, node: Arc<Node>, file: NodesFile) -> (Self, Porter) {
        let (sender, events) = mpsc::channel(BATCH);
        let bus = Self {
            links: Links::new(server.rulebook.clone(), node.clone(), sender.clone()),
            server,
            node,
            file: Arc::new(file),
            events,
            settled: Settled::default(),
            purges: Arc::default(),
            rejoins_at: None,
            owes_pause: false,
        };
        (bus, Porter(sender))
    }

    /// Runs for as long as it is polled. It starts when it is first summoned, which is once the data
    /// has been loaded: until then the node has nothing to say of itself.
    pub(crate) async fn run(self) {
        self.node.summons.notified().await;
        join(purge::serve(self.server.clone(), self.purges.clone()), self.drive()).await;
    }

    async fn drive(mut self) {
        let mut next_tick = Instant::now();
        loop {
            while let Some(action) = self.node.next_action(&mut self.settled) {
                self.carry_out(action).await;
            }
            yield_now().await;
            if self.owes_pause {
                self.owes_pause = !role::pause(&self.server, &self.node).await;
                continue;
            }
            let first = {
                let summons = pin!(self.node.summons.notified());
                let left = next_tick.saturating_duration_since(Instant::now());
                match timeout(left, select(self.events.next(), summons)).await {
                    Ok(Either::Left((event, _))) => event,
                    _ => None,
                }
            };
            let _turn = self.node.turn.clone().lock_owned().await;
            first.into_iter().for_each(|event| self.take(event));
            for _ in 1..BATCH {
                let Some(Some(event)) = self.events.next().now_or_never() else { break };
                self.take(event);
            }
            let now = Instant::now();
            if now >= next_tick {
                next_tick = now + Duration::from_millis(TICK);
                self.node.with(|machine, now| machine.tick(now));
            }
            if self.rejoins_at.take_if(|at| *at <= now).is_some() {
                self.server.rulebook.amend(|rules| rules.is_cut_off = false);
            }
        }
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Arrived(socket) => self.welcome(socket),
            Event::Connected(link, ip) => self.node.with(|it, now| it.connected(link, ip, now)),
            Event::Message(link, message, _charge) => {
                self.node.with(|machine, now| machine.receive(link, message, now));
            }
            Event::Closed(link) => {
                self.links.close(link);
                self.node.with(|machine, now| machine.closed(link, now));
            }
        }
    }

    fn welcome(&mut self, socket: net::TcpStream) {
        let (Ok(peer), Ok(local)) = (socket.peer_addr(), socket.local_addr()) else { return };
        let (from, to) = (peer.ip().to_canonical(), local.ip().to_canonical());
        match self.node.with(|machine, now| machine.accepted(from, to, now)) {
            Ok(link) => self.links.accept(link, socket),
            Err(refusal) => debug!("turned away a link of the bus from {peer}: {refusal}"),
        }
    }

    async fn carry_out(&mut self, action: Action) {
        match action {
            // Always synced, since a rename that is not could leave an empty file.
            Action::Save { fsync: _ } => self.save().await,
            Action::Connect { link, ip, port } => self.links.connect(link, ip, port),
            Action::Send { link, message } => {
                if !self.links.send(link, message) {
                    self.links.close(link);
                    self.node.with(|machine, now| machine.overflowed(link, now));
                }
            }
            Action::Close(link) => self.links.close(link),
            Action::Reroute => role::reroute(&self.server, &self.node).await,
            Action::Follow(primary) => role::follow(&self.server, &self.node, primary).await,
            // The machine ends it in time, and while this task is stuck the node is down anyway.
            Action::Pause { until: _ } => self.owes_pause = true,
            Action::Resume => {
                self.owes_pause = false;
                self.server.rulebook.amend(|rules| rules.is_yielding = false);
            }
            Action::DropKeys(slots) => {
                purge::add(&self.server, &slots);
                self.purges.notify();
            }
            Action::Flush => {
                self.settled.is_flush_due = !role::flush(&self.server, &self.node).await
            }
            Action::Published { channel, message, sharded } => {
                let topic = if sharded { Topic::Shard } else { Topic::Channel };
                self.server.channels.publish(topic, &channel, &message);
            }
        }
    }

    /// Returns once the file has been written, unless the settings say that it need not be.
    async fn save(&mut self) {
        let (config, mut has_stalled) = (self.server.rulebook.rules().config.bus_settings(), false);
        let patience = Duration::from_millis(config.node_timeout).max(Duration::from_secs(1));
        loop {
            let (file, text) = (self.file.clone(), self.node.with(|it, _| it.nodes_conf()));
            let mut writing = spawn_blocking(move || file.write(&text));
            let outcome = match timeout(patience, &mut writing).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    self.cut_off(self.file.describe("it takes too long"), &mut has_stalled);
                    writing.await
                }
            };
            let Err(error) = outcome.map_err(Into::into).and_then(|written| written) else { break };
            let reason = self.file.describe(error);
            if !self.server.rulebook.rules().config.cluster.must_save {
                error!("{reason}");
                self.settled.unsaved = Some(reason);
                break;
            }
            self.cut_off(reason, &mut has_stalled);
            sleep(RETRY).await;
        }
        if has_stalled {
            info!("the cluster's bus is running again");
            self.node.set_obstacle(None);
            self.rejoins_at = Some(Instant::now() + patience.min(MAX_REJOIN));
        }
    }

    /// The other nodes will take this one for dead, and give its slots away without its knowing.
    fn cut_off(&self, reason: String, has_stalled: &mut bool) {
        if !mem::replace(has_stalled, true) {
            error!("{reason}, so this node is down for now");
            self.server.rulebook.amend(|rules| rules.is_cut_off = true);
        }
        self.node.set_obstacle(Some(reason));
    }
}
