//! One client, as every core sees it.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdma_kv_protocol::resp::Version;
use rdma_kv_store::DbIndex;

use super::mailbox::{Mail, Mailbox};
use super::traffic::Tally;
use super::{Peer, Uptake};
use crate::buffer::Reply;
use crate::config::Class;
use crate::users::DEFAULT;

/// A client's number, which is never used again.
pub(crate) type ClientId = i64;

#[repr(C)] // What every request touches comes first, on as few cache lines as it can.
pub(crate) struct Client {
    pub(crate) core: usize,
    has_mail: AtomicBool,
    killed: AtomicBool,
    dismissed: AtomicBool,
    refuses_mail: AtomicBool,
    pub(crate) gauges: Gauges,
    pub(crate) status: Mutex<Status>,
    pub(crate) id: ClientId,
    pub(crate) peer: Peer,
    pub(crate) created: Instant,
    pub(crate) labels: Mutex<Labels>,
    pub(crate) uptake: Uptake,
    /// Locked after stripes, and before the channels.
    pub(crate) wait: Mutex<Wait>,
    /// Locked last of all.
    mailbox: Mutex<Mailbox>,
    /// The task that serves it.
    task: Mutex<Option<Waker>>,
}

/// What a client has said of itself.
#[derive(Clone, Default)]
pub(crate) struct Labels {
    /// `None` until it has logged in.
    pub(crate) user: Option<Arc<str>>,
    pub(crate) name: String,
    pub(crate) library: String,
    pub(crate) version: String,
    pub(crate) no_evict: bool,
    /// Whether it has said that it would follow a redirection.
    pub(crate) takes_redirects: bool,
    /// Its part in replication, if it has one.
    pub(crate) role: Option<Class>,
}

/// Its session, as of its last turn.
#[derive(Clone, Copy, Default)]
pub(crate) struct Status {
    pub(crate) db: DbIndex,
    pub(crate) version: Version,
    pub(crate) no_touch: bool,
    pub(crate) is_read_only: bool,
    pub(crate) imports: bool,
    pub(crate) monitors: bool,
    pub(crate) tracking: Option<TrackingStatus>,
    /// By [`Topic`](super::Topic).
    pub(crate) subscriptions: [usize; 3],
    /// The commands of its transaction, and their bytes.
    pub(crate) queued: Option<(usize, usize)>,
    pub(crate) watches: usize,
    pub(crate) last_command: Option<&'static str>,
    pub(crate) commands: u64,
    pub(crate) last_active: Option<Instant>,
}

#[derive(Clone, Copy)]
pub(crate) struct TrackingStatus {
    pub(crate) is_broadcast: bool,
    /// Who gets its invalidations, or 0 if it does itself.
    pub(crate) redirect: ClientId,
    pub(crate) is_broken: bool,
}

/// In bytes.
#[derive(Default)]
pub(crate) struct Gauges {
    pub(crate) input: Tally,
    pub(crate) output: Tally,
    pub(crate) memory: Tally,
    pub(crate) received: Tally,
    pub(crate) sent: Tally,
}

/// How far a blocking command has got.
#[derive(Default)]
pub(crate) enum Wait {
    #[default]
    Idle,
    Blocked {
        /// Whether it only reads, for a client that has said that a replica will do.
        suits_replica: bool,
    },
    /// By `CLIENT PAUSE`, which `CLIENT UNBLOCK` does not end.
    Paused,
    Served(Reply),
    Failed(Box<[u8]>),
}

impl Client {
    pub(super) fn new(id: ClientId, peer: Peer, core: usize) -> Self {
        Self {
            id,
            peer,
            core,
            created: Instant::now(),
            labels: Mutex::default(),
            uptake: Uptake::default(),
            status: Mutex::default(),
            gauges: Gauges::default(),
            wait: Mutex::default(),
            mailbox: Mutex::default(),
            has_mail: AtomicBool::new(false),
            killed: AtomicBool::new(false),
            dismissed: AtomicBool::new(false),
            refuses_mail: AtomicBool::new(false),
            task: Mutex::default(),
        }
    }

    pub(crate) fn class(&self) -> Class {
        let subscribes = self.status.lock().subscriptions != [0; 3];
        self.labels.lock().role.unwrap_or(if subscribes {
            Class::Subscriber
        } else {
            Class::Normal
        })
    }

    pub(crate) fn user(&self) -> Arc<str> {
        self.labels.lock().user.clone().unwrap_or_else(|| DEFAULT.into())
    }

    pub(crate) fn idle(&self) -> Duration {
        self.status.lock().last_active.unwrap_or(self.created).elapsed()
    }

    /// Bytes have moved, though no command has run.
    pub(crate) fn note_activity(&self) {
        self.status.lock().last_active = Some(Instant::now());
    }

    /// Called once, by the task that serves it.
    pub(crate) async fn attach(&self) {
        let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        *self.task.lock() = Some(task);
    }

    /// A task holds its client, so the client must let go of the task.
    pub(super) fn detach(&self) {
        *self.task.lock() = None;
        self.refuse_mail();
    }

    /// Says that it takes no more mail: it is leaving, or is a link between servers.
    pub(crate) fn refuse_mail(&self) {
        self.refuses_mail.store(true, Ordering::Relaxed);
    }

    pub(super) fn refuses_mail(&self) -> bool {
        self.refuses_mail.load(Ordering::Relaxed) || self.is_killed()
    }

    /// Has its task look again at whatever it waits for.
    pub(crate) fn wake(&self) {
        self.task.lock().iter().for_each(Waker::wake_by_ref);
    }

    /// Ends the connection between two commands.
    pub(crate) fn kill(&self) {
        self.killed.store(true, Ordering::Release);
        self.wake();
    }

    /// Likewise, but it is first sent the replies that it has coming.
    pub(crate) fn dismiss(&self) {
        self.dismissed.store(true, Ordering::Relaxed);
        self.kill();
    }

    pub(crate) fn is_dismissed(&self) -> bool {
        self.dismissed.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn is_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }

    pub(crate) fn is_blocked(&self) -> bool {
        matches!(*self.wait.lock(), Wait::Blocked { .. } | Wait::Paused)
    }

    /// Returns whether it was blocked.
    pub(crate) fn unblock(&self, ending: Wait) -> bool {
        let wait = &mut *self.wait.lock();
        let was_blocked = matches!(wait, Wait::Blocked { .. });
        if was_blocked {
            *wait = ending;
            self.wake();
        }
        was_blocked
    }

    /// The client's own task keeps the mailbox within the limits on output.
    pub(super) fn post(&self, mail: Mail) {
        let mailbox = &mut *self.mailbox.lock();
        mailbox.push(mail);
        self.has_mail.store(true, Ordering::Release);
        self.wake();
    }

    #[inline]
    pub(crate) fn has_mail(&self) -> bool {
        self.has_mail.load(Ordering::Acquire)
    }

    /// Moves mail into `reply` until that has `limit` bytes to send. Returns the bytes left.
    pub(crate) fn deliver(&self, reply: &mut Reply, limit: usize, is_subscriber: bool) -> usize {
        let (wait, mut mailbox) = (self.wait.lock(), self.mailbox.lock());
        // An invalidation must not overtake the reply that another client has written for this one.
        if !matches!(*wait, Wait::Served(_)) {
            mailbox.drain(reply, limit, is_subscriber);
            self.has_mail.store(mailbox.len() > 0, Ordering::Release);
        }
        mailbox.bytes()
    }

    pub(crate) fn unread_messages(&self) -> usize {
        self.mailbox.lock().len()
    }
}
