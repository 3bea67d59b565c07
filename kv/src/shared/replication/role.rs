//! Whether a server follows a primary, and how its link to that is doing.

use std::mem;
use std::time::Instant;

use parking_lot::Mutex;
use rdma_kv_runtime::internal::Notify;
use rdma_kv_runtime::{JoinHandle, current_core};
use tracing::info;

use crate::config::Primary;
use crate::shared::{Shared, Wait};

#[derive(Default)]
pub(crate) struct Role {
    /// Locked throughout a change of role.
    follower: Mutex<FollowerSlot>,
    is_wanted: Notify,
    pub(crate) link: Mutex<LinkStatus>,
    /// Notified when the rules have a [`Failover`](super::Failover) that has to be moved on.
    pub(crate) failover: Notify,
}

/// The task that follows the primary.
#[derive(Default)]
enum FollowerSlot {
    #[default]
    Empty,
    Wanted(FollowRequest),
    Running(JoinHandle<()>),
}

/// A request for a task that follows `primary`.
pub(crate) struct FollowRequest {
    pub(crate) primary: Primary,
    /// That of the rules under which it is ours.
    pub(crate) epoch: u64,
    /// Where the task is to run.
    pub(crate) core: usize,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct LinkStatus {
    pub(crate) state: LinkState,
    /// When the primary was last heard from.
    pub(crate) heard: Option<Instant>,
    /// `None` if it has never been up.
    pub(crate) down_since: Option<Instant>,
    /// The bytes of the snapshot that have been loaded.
    pub(crate) loaded: u64,
    /// Whether a failover has asked it to become the primary, which it may then have done.
    pub(crate) has_asked_heir: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum LinkState {
    #[default]
    Connecting,
    Syncing,
    Connected,
}

impl Role {
    /// Meets each request for a follower with `spawn`, for as long as it is polled. A request that a
    /// later change of role has overtaken is never seen.
    pub(crate) async fn start_followers(&self, spawn: impl Fn(FollowRequest) -> JoinHandle<()>) {
        loop {
            self.is_wanted.notified().await;
            let slot = &mut *self.follower.lock();
            *slot = match mem::take(slot) {
                FollowerSlot::Wanted(request) => FollowerSlot::Running(spawn(request)),
                other => other,
            };
        }
    }

    /// Resolves once the link to the primary has gone.
    pub(crate) async fn stop_follower(&self) {
        let follower = self.follower.lock().abort();
        if let Some(follower) = follower {
            let _ = follower.await;
        }
    }

    /// Keeps the role from changing until the result is dropped.
    pub(crate) fn freeze(&self) -> impl Sized {
        self.follower.lock()
    }
}

impl FollowerSlot {
    /// Empties it, and returns the task if there was one.
    fn abort(&mut self) -> Option<JoinHandle<()>> {
        let Self::Running(task) = mem::take(self) else { return None };
        task.abort();
        Some(task)
    }
}

impl Shared {
    /// Makes the server a replica of `primary`, or with `None` a primary. No stripe may be locked,
    /// and once clients are served the caller must have closed the gate.
    pub(crate) fn set_primary(&self, primary: Option<Primary>) {
        let mut follower = self.role.follower.lock();
        follower.abort();
        // From here on the old link applies nothing, and clients do not write.
        let epoch = self.rulebook.amend(|rules| {
            (rules.epoch, rules.link_is_up) = (rules.epoch + 1, false);
            rules.config.primary = primary.clone().or(rules.config.primary.take());
            rules.epoch
        });
        *self.role.link.lock() = LinkStatus::default();
        if let Some(primary) = primary {
            info!("now a replica of {primary}");
            self.store.journal.follow();
            let reason = b"UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
            for client in self.clients.all() {
                if !matches!(*client.wait.lock(), Wait::Blocked { suits_replica: true }) {
                    client.unblock(Wait::Failed(reason[..].into()));
                }
            }
            *follower =
                FollowerSlot::Wanted(FollowRequest { primary, epoch, core: current_core() });
            self.role.is_wanted.notify();
        } else {
            info!("now a primary");
            self.store.journal.branch(None);
            self.rulebook.amend(|rules| rules.config.primary = None);
        }
        self.replicas.drop_all();
    }
}
