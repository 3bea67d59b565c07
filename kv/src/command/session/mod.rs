//! What a client's commands can see and change, besides the data.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_protocol::resp::{RequestLimits, Value, Version};
use rdma_kv_runtime::fabric::Remote;
use rdma_kv_store::{Blob, Db, DbIndex, Debts};

use super::transaction::{Transaction, Watches};
use super::{Error, Result, Row, Stop};
use crate::connection::Reply;
use crate::replication::{Handshake, Replica};
use crate::server::{Admission, Class, Client, Rules, Shared, Status, Subscriptions};

/// The state of one connection.
pub(crate) struct Session {
    pub(crate) admission: Admission,
    /// A copy, so that commands take no lock to read them.
    pub(crate) rules: Arc<Rules>,
    /// Whether a command on data has nothing to be [checked](super::admission) for but memory.
    pub(super) is_plain: bool,
    pub(crate) db: DbIndex,
    pub(super) authenticated: bool,
    /// Whether its commands count as uses of their keys.
    pub(super) touches: bool,
    pub(super) replies: Replies,
    pub(super) transaction: Option<Transaction>,
    pub(super) watches: Watches,
    pub(super) subscriptions: Subscriptions,
    /// What it has said on the way to becoming a `replica`.
    pub(super) handshake: Option<Box<Handshake>>,
    pub(super) replica: Option<Arc<Replica>>,
    /// Values for the next command: where they are in the client's memory, and once they are here.
    pub(crate) wanted: Vec<Remote>,
    pub(crate) incoming: Vec<Blob>,
    /// The key whose string has to be copied before the next command changes it.
    pub(crate) shared_key: Option<Box<[u8]>>,
    /// Whether the next command's values have been fetched, or its string has been copied.
    pub(crate) is_prepared: bool,
    pub(super) debts: Cell<Debts>,
    /// Whether the present command is part of a [`Unit`](super::Unit).
    pub(super) is_nested: bool,
    /// Set by a command after which the next one must not simply run.
    pub(super) stop: Option<Stop>,
    pub(super) last_command: Option<&'static Row>,
    pub(super) commands: u64,
    /// When its last command ended, or its present batch began.
    pub(super) clock: Instant,
}

/// What `CLIENT REPLY` has asked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Replies {
    pub(super) off: bool,
    /// How many commands, from the present one on, go unanswered.
    pub(super) skipped: u8,
    /// Set by a command whose reply is sent regardless.
    pub(super) forced: bool,
}

impl Replies {
    #[inline]
    pub(super) fn are_all_wanted(self) -> bool {
        !self.off && self.skipped == 0
    }

    /// Whether the reply of the command that has just ended is wanted.
    #[inline]
    pub(super) fn next(&mut self) -> bool {
        let wanted = self.forced || self.are_all_wanted();
        (self.skipped, self.forced) = (self.skipped.saturating_sub(1), false);
        wanted
    }
}

impl Session {
    pub(crate) fn new(admission: Admission) -> Self {
        let (server, client) = (admission.server(), admission.client());
        let rules = server.rules();
        Self {
            authenticated: rules.config.password.is_none(),
            rules,
            is_plain: false,
            db: DbIndex::default(),
            touches: true,
            replies: Replies::default(),
            transaction: None,
            watches: Watches::new(server.clone()),
            subscriptions: Subscriptions::new(server.channels.clone(), client.clone()),
            handshake: None,
            replica: None,
            wanted: Vec::new(),
            incoming: Vec::new(),
            shared_key: None,
            is_prepared: false,
            debts: Cell::default(),
            is_nested: false,
            stop: None,
            last_command: None,
            commands: 0,
            clock: Instant::now(),
            admission,
        }
    }

    pub(crate) fn server(&self) -> &Arc<Shared> {
        self.admission.server()
    }

    pub(crate) fn client(&self) -> &Arc<Client> {
        self.admission.client()
    }

    /// Takes up any change to the server's rules, or to the connection's own state.
    #[inline]
    pub(crate) fn refresh(&mut self) {
        if !self.server().is_current(&self.rules) {
            self.rules = self.server().rules();
        }
        self.is_plain = self.authenticated
            && self.transaction.is_none()
            && !self.is_subscriber()
            && self.replica.is_none()
            && !self.rules.are_strict();
    }

    #[inline]
    pub(crate) fn is_subscriber(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    pub(crate) fn needs_password(&self) -> bool {
        !self.authenticated && self.rules.config.password.is_some()
    }

    pub(super) fn limit_requests(&self, limits: &mut RequestLimits) {
        limits.authenticated = !self.needs_password();
        limits.bulk_len = self.rules.config.store.max_string;
    }

    /// The memory of queued commands, which counts as input.
    pub(crate) fn queued_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }

    /// The memory of all that the client has asked the server to remember.
    pub(crate) fn held_bytes(&self) -> usize {
        self.queued_bytes()
            + self.wanted.iter().map(|it| it.len as usize).sum::<usize>()
            + self.watches.bytes
            + self.subscriptions.bytes()
    }

    /// The limits on its output are those of this class.
    pub(crate) fn class(&self) -> Class {
        match self.replica {
            Some(_) => Class::Replica,
            None if self.is_subscriber() => Class::Subscriber,
            None => Class::Normal,
        }
    }

    /// From now on it gets no replies.
    pub(crate) fn become_replica(&mut self) -> Arc<Replica> {
        let replica =
            Replica::new(self.client().clone(), *self.handshake.take().unwrap_or_default());
        self.client().labels.lock().role = Some(Class::Replica);
        self.replies.off = true;
        self.replica.insert(Arc::new(replica)).clone()
    }

    /// Lets other cores see the state.
    pub(crate) fn publish(&self, version: Version) {
        *self.client().status.lock() = Status {
            db: self.db,
            version,
            no_touch: !self.touches,
            subscriptions: self.subscriptions.counts(),
            queued: self.transaction.as_ref().map(|it| (it.calls.len(), it.bytes)),
            watches: self.watches.len(),
            last_command: self.last_command.map(|row| row.name),
            commands: self.commands,
            last_active: Some(self.clock),
        };
    }

    /// Ends the connection once the replies so far have been sent.
    pub(super) fn close(&mut self) {
        self.stop = Some(Stop::Close);
    }

    /// Leaves this command's reply to `outcome`. The client's later commands wait for it.
    pub(super) fn defer(&mut self, outcome: impl Future<Output = Result<Value>> + 'static) {
        self.stop = Some(Stop::Wait(outcome.map(Outcome::Value).boxed_local()));
    }

    /// Writes the reply of a deferred command.
    pub(crate) fn conclude(&mut self, outcome: Outcome, reply: &mut Reply) {
        let start = reply.mark();
        self.clock = Instant::now();
        if let Err(error) = outcome.write(reply) {
            self.write_error(&error, "", reply);
        }
        if !self.replies.next() {
            reply.rewind(start);
        }
    }

    /// Takes on what the writes in `db` have left for the background to do.
    #[inline]
    pub(super) fn incur(&self, db: &Db<'_>) {
        self.debts.set(self.debts.get().then(db.debts()));
    }

    /// How long to hold it back, if its writes come faster than a replica or a snapshot takes them.
    #[inline]
    pub(crate) fn brake(&mut self) -> Option<Duration> {
        let debts = Some(self.debts.get_mut()).filter(|debts| debts.are_worth_a_look())?;
        self.admission.server().store.brake(debts)
    }

    /// Counts `calls` of a command, which together took `elapsed`.
    #[inline]
    pub(super) fn count(&mut self, command: &Row, calls: usize, failed: usize, elapsed: Duration) {
        self.commands += calls as u64;
        self.admission.counters().commands[command.id].record(calls, failed, elapsed);
    }

    #[cold]
    pub(super) fn write_error(&self, error: &Error, command: &str, reply: &mut Reply) {
        let message = error.message(command);
        self.server().traffic.count_error(&message);
        reply.error(message);
    }
}

/// A command that has yet to finish.
pub(crate) type Deferred = LocalBoxFuture<'static, Outcome>;

/// How a [`Deferred`] command ended.
pub(crate) enum Outcome {
    Value(Result<Value>),
    Written(Reply),
}

impl Outcome {
    pub(super) fn write(self, reply: &mut Reply) -> Result {
        match self {
            Self::Value(value) => reply.value(&value?),
            Self::Written(written) => reply.append(written),
        }
        Ok(())
    }
}
