//! One client, as every core sees it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdma_kv_protocol::resp::Version;
use rdma_kv_store::DbIndex;

use super::Peer;
use super::traffic::Tally;
use crate::buffer::Reply;
use crate::config::Class;

/// A client's number, which is never used again.
pub(crate) type ClientId = i64;

#[repr(C)] // What every request touches comes first, on as few cache lines as it can.
pub(crate) struct Client {
    pub(crate) core: usize,
    has_mail: AtomicBool,
    killed: AtomicBool,
    dismissed: AtomicBool,
    pub(crate) gauges: Gauges,
    pub(crate) status: Mutex<Status>,
    pub(crate) id: ClientId,
    pub(crate) peer: Peer,
    pub(crate) created: Instant,
    pub(crate) labels: Mutex<Labels>,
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
    pub(crate) name: String,
    pub(crate) library: String,
    pub(crate) version: String,
    pub(crate) no_evict: bool,
    /// Its part in replication, if it has one.
    pub(crate) role: Option<Class>,
}

/// Its session, as of its last turn.
#[derive(Clone, Copy, Default)]
pub(crate) struct Status {
    pub(crate) db: DbIndex,
    pub(crate) version: Version,
    pub(crate) no_touch: bool,
    /// By [`Topic`](super::Topic).
    pub(crate) subscriptions: [usize; 3],
    /// The commands of its transaction, and their bytes.
    pub(crate) queued: Option<(usize, usize)>,
    pub(crate) watches: usize,
    pub(crate) last_command: Option<&'static str>,
    pub(crate) commands: u64,
    pub(crate) last_active: Option<Instant>,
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
    Blocked,
    /// By `CLIENT PAUSE`, which `CLIENT UNBLOCK` does not end.
    Paused,
    Served(Reply),
    Failed(Box<[u8]>),
}

/// A published message, as RESP2. All its subscribers share it.
pub(super) type Message = Arc<[u8]>;

#[derive(Default)]
struct Mailbox {
    messages: VecDeque<Message>,
    bytes: usize,
}

impl Client {
    pub(super) fn new(id: ClientId, peer: Peer, core: usize) -> Self {
        Self {
            id,
            peer,
            core,
            created: Instant::now(),
            labels: Mutex::default(),
            status: Mutex::default(),
            gauges: Gauges::default(),
            wait: Mutex::default(),
            mailbox: Mutex::default(),
            has_mail: AtomicBool::new(false),
            killed: AtomicBool::new(false),
            dismissed: AtomicBool::new(false),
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
        matches!(*self.wait.lock(), Wait::Blocked | Wait::Paused)
    }

    /// Returns whether it was blocked.
    pub(crate) fn unblock(&self, ending: Wait) -> bool {
        let wait = &mut *self.wait.lock();
        let was_blocked = matches!(wait, Wait::Blocked);
        if was_blocked {
            *wait = ending;
            self.wake();
        }
        was_blocked
    }

    /// The client's own task keeps the mailbox within the limits on output.
    pub(super) fn post(&self, message: &Message) {
        let mailbox = &mut *self.mailbox.lock();
        mailbox.messages.push_back(message.clone());
        mailbox.bytes += message.len();
        self.has_mail.store(true, Ordering::Release);
        self.wake();
    }

    /// Moves messages into `reply` until that has `limit` bytes to send. Returns the bytes left.
    #[inline]
    pub(crate) fn deliver(&self, reply: &mut Reply, limit: usize) -> usize {
        if !self.has_mail.load(Ordering::Acquire) {
            return 0;
        }
        let mailbox = &mut *self.mailbox.lock();
        while reply.backlog() < limit
            && let Some(message) = mailbox.messages.pop_front()
        {
            mailbox.bytes -= message.len();
            reply.message(&message);
        }
        if mailbox.messages.is_empty() {
            mailbox.messages.shrink_to(64);
            self.has_mail.store(false, Ordering::Release);
        }
        mailbox.bytes
    }

    pub(crate) fn unread_messages(&self) -> usize {
        self.mailbox.lock().messages.len()
    }
}
