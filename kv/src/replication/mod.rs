//! Replication: a server's role, its replicas, and its link to a primary.
//!
//! Every server speaks Valkey's `PSYNC`. Over RDMA and shared memory, a full sync between two of ours
//! goes through a [`table`] that the replica reads by itself.

mod follower;
#[path = "../shared/replication/replica.rs"]
mod replica;
mod rounds;
pub(crate) mod table;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdma_kv_runtime::{JoinHandle, spawn};
use tracing::{info, warn};

pub(crate) use self::follower::{LinkState, LinkStatus};
pub(crate) use self::replica::{Handshake, Phase, Replica};
use self::rounds::Rounds;
pub(crate) use self::rounds::{Seat, join_round};
use crate::config::Primary;
use crate::server::{Client, Shared, Wait};

#[derive(Default)]
pub(crate) struct Replication {
    /// The task that follows the primary. It is locked throughout a change of role.
    follower: Mutex<Option<JoinHandle<()>>>,
    pub(crate) link: Mutex<LinkStatus>,
    replicas: Mutex<Vec<Arc<Replica>>>,
    /// The clients that are in `WAIT`.
    waiting: Mutex<Vec<Arc<Client>>>,
    rounds: Rounds,
    /// When the stream last had a replica to carry, and when it last had a `PING`.
    times: Mutex<Option<(Instant, Instant)>>,
}

/// Keeps something in one of the lists of [`Replication`] for as long as it lives.
pub(crate) struct Listed<T: 'static> {
    server: Arc<Shared>,
    list: fn(&Replication) -> &Mutex<Vec<Arc<T>>>,
    item: Arc<T>,
}

impl<T> Listed<T> {
    fn new(
        server: &Arc<Shared>,
        list: fn(&Replication) -> &Mutex<Vec<Arc<T>>>,
        item: Arc<T>,
    ) -> Self {
        list(&server.replication).lock().push(item.clone());
        Self { server: server.clone(), list, item }
    }
}

impl<T> Drop for Listed<T> {
    fn drop(&mut self) {
        (self.list)(&self.server.replication).lock().retain(|it| !Arc::ptr_eq(it, &self.item));
    }
}

impl Replication {
    pub(crate) fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.lock().clone()
    }

    /// How many replicas have the stream up to `offset`.
    pub(crate) fn acknowledged(&self, offset: u64) -> usize {
        let has_it = |replica: &&Arc<Replica>| {
            let progress = replica.progress.lock();
            progress.phase == Phase::Online && progress.offset >= offset
        };
        self.replicas.lock().iter().filter(has_it).count()
    }

    pub(crate) fn wake_waiting(&self) {
        self.waiting.lock().iter().for_each(|client| client.wake());
    }

    /// They come back, and learn of whatever has changed.
    fn drop_replicas(&self) {
        self.replicas.lock().iter().for_each(|replica| replica.client.kill());
    }

    /// Frees the store for another snapshot. These replicas come back too.
    pub(crate) fn abandon_full_syncs(&self) {
        let is_syncing = |it: &&Arc<Replica>| it.progress.lock().phase == Phase::Syncing;
        self.replicas.lock().iter().filter(is_syncing).for_each(|it| it.client.kill());
    }

    /// Resolves once the link to the primary has gone.
    pub(crate) async fn stop(&self) {
        let follower = self.follower.lock().take();
        if let Some(follower) = follower {
            follower.abort();
            let _ = follower.await;
        }
    }
}

pub(crate) fn list_replica(server: &Arc<Shared>, replica: Arc<Replica>) -> Listed<Replica> {
    Listed::new(server, |it| &it.replicas, replica)
}

/// Asks the replicas where they are, and has each answer wake `client`.
pub(crate) fn ask_replicas(server: &Arc<Shared>, client: Arc<Client>) -> Listed<Client> {
    let listed = Listed::new(server, |it| &it.waiting, client);
    server.store.journal.announce(&[b"REPLCONF", b"GETACK", b"*"]);
    listed
}

/// Makes the server a replica of `primary`, or with `None` a primary. No stripe may be locked,
/// and once clients are served the caller must have closed the gate.
pub(crate) fn set_primary(server: &Arc<Shared>, primary: Option<Primary>) {
    let replication = &server.replication;
    let mut follower = replication.follower.lock();
    follower.take().inspect(|task| task.abort());
    // From here on the old link applies nothing, and clients do not write.
    let epoch = server.amend(|rules| {
        (rules.epoch, rules.link_is_up) = (rules.epoch + 1, false);
        rules.config.primary = primary.clone().or(rules.config.primary.take());
        rules.epoch
    });
    *replication.link.lock() = LinkStatus::default();
    if let Some(primary) = primary {
        info!("now a replica of {primary}");
        server.store.journal.follow();
        let reason = b"UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
        server
            .clients
            .all()
            .iter()
            .for_each(|client| _ = client.unblock(Wait::Failed(reason[..].into())));
        *follower = Some(spawn(follower::follow(server.clone(), primary, epoch)));
    } else {
        info!("now a primary");
        server.store.journal.branch(None);
        server.amend(|rules| rules.config.primary = None);
    }
    replication.drop_replicas();
}

/// Once a second: drops silent replicas, shows the others that we live, and frees an unused backlog.
pub(crate) fn tick(server: &Shared) {
    let (config, journal, now) = (&server.rules().config, &server.store.journal, Instant::now());
    let mut times = server.replication.times.lock();
    let (needed, pinged) = times.get_or_insert((now, now));
    for replica in server.replication.replicas.lock().iter() {
        *needed = now;
        let progress = *replica.progress.lock();
        if progress.phase >= Phase::Loading
            && now - progress.heard > Duration::from_secs(config.repl_timeout)
        {
            warn!(
                "dropping {}, a replica that has been silent for longer than repl-timeout",
                replica.client.peer
            );
            replica.client.kill();
        }
    }
    if config.primary.is_some() {
        *needed = now;
    } else if *needed == now
        && (now - *pinged).as_secs_f64().round() >= config.repl_ping_period as f64
    {
        *pinged = now;
        journal.announce(&[b"PING"]);
    } else if (1..=(now - *needed).as_secs()).contains(&config.repl_backlog_ttl) {
        journal.stop();
    }
}
