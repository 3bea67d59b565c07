//! What a client's commands can see and change, besides the data.

mod activity;
mod caching;
mod choices;
mod login;
mod preparation;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_protocol::resp::{RequestLimits, Value, Version};
use rdma_kv_store::{Db, DbIndex, Store};

use self::activity::Activity;
pub(super) use self::caching::{Caching, Caller, Mode};
use self::choices::Choices;
use self::login::Login;
use self::preparation::Preparation;
use super::access::Context;
use super::observe::{self, Cost};
use super::transaction::Multi;
use super::{Args, Error, Flag, Outcome, Result, Row, Stop};
use crate::buffer::Reply;
use crate::config::Class;
use crate::shared::{
    AppendLog, Client, Handshake, Monitoring, Registration, Replica, Rules, Shared, Status,
    Subscriptions, Traffic,
};

/// The state of one connection.
pub(crate) struct Session {
    // Its place in the server.
    pub(crate) registration: Registration,
    pub(super) server: Arc<Shared>,
    /// A copy, so that commands take no lock to read them.
    pub(crate) rules: Arc<Rules>,
    /// Whether a command on data has nothing to be [checked](super::admission) for but memory and
    /// its user's rights.
    pub(super) is_plain: bool,

    // What the client has set up. Each of these belongs to one family of commands.
    pub(super) login: Login,
    pub(super) choices: Choices,
    pub(super) multi: Multi,
    pub(super) subscriptions: Subscriptions,
    pub(super) caching: Option<Box<Caching>>,
    pub(super) monitoring: Option<Monitoring>,
    pub(super) replication: Replicating,

    // What dispatch keeps, of the present command and of those before it.
    pub(crate) preparation: Preparation,
    pub(super) flow: Flow,
    pub(super) activity: Activity,
}

/// How far a client has come as a replica.
#[derive(Default)]
pub(super) struct Replicating {
    /// What it has said on the way to becoming one.
    pub(super) handshake: Option<Box<Handshake>>,
    pub(super) replica: Option<Arc<Replica>>,
}

/// What comes around the present command.
#[derive(Default)]
pub(super) struct Flow {
    /// Whether it is part of a [`Unit`](super::Unit).
    pub(super) is_nested: bool,
    /// Whether a script has called it.
    pub(super) is_scripted: bool,
    /// Whether it runs as a [`Job`](super::Job), with the gate closed.
    pub(super) holds_gate: bool,
    /// Set by a command after which the next one must not simply run.
    pub(super) stop: Option<Stop>,
    /// What its reply waits for once it has opened the gate, such as the clients whose user it has changed.
    pub(super) awaited: Vec<LocalBoxFuture<'static, ()>>,
}

impl Session {
    pub(crate) fn new(server: Arc<Shared>, registration: Registration) -> Self {
        let rules = server.rulebook.rules();
        registration.client().uptake.reach(Some(rules.config.store.edition));
        Self {
            login: Login::new(&rules.config.users),
            choices: Choices::default(),
            multi: Multi::new(server.store.clone()),
            subscriptions: Subscriptions::new(
                server.channels.clone(),
                registration.client().clone(),
            ),
            caching: None,
            monitoring: None,
            replication: Replicating::default(),
            preparation: Preparation::default(),
            flow: Flow::default(),
            activity: Activity::new(),
            registration,
            server,
            rules,
            is_plain: false,
        }
    }

    #[inline]
    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.server.store
    }

    pub(crate) fn traffic(&self) -> &Traffic {
        &self.server.traffic
    }

    pub(crate) fn log(&self) -> &Arc<AppendLog> {
        &self.server.log
    }

    /// Whether it has run a write since the last call.
    pub(crate) fn take_has_written(&mut self) -> bool {
        self.activity.has_written.take()
    }

    /// The database that the client has selected.
    pub(crate) fn db(&self) -> DbIndex {
        self.choices.db
    }

    #[inline]
    pub(crate) fn client(&self) -> &Arc<Client> {
        self.registration.client()
    }

    /// Takes up any change to the server's rules, or to the connection's own state.
    #[inline(always)]
    pub(crate) fn refresh(&mut self) {
        if !self.rules.are_current(self.store()) {
            self.take_up_rules();
        }
        self.is_plain = self.login.is_authenticated()
            && self.multi.transaction.is_none()
            && !self.is_subscriber()
            && self.caching.is_none()
            && self.monitoring.is_none()
            && !self.choices.imports
            && !self.choices.is_asking
            && self.replication.replica.is_none()
            && !self.rules.are_strict();
    }

    #[inline]
    pub(crate) fn is_subscriber(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    /// Moves its mail into `reply` until that has `limit` bytes to send. Returns the bytes left.
    #[inline]
    pub(crate) fn deliver(&self, reply: &mut Reply, limit: usize) -> usize {
        let client = self.client();
        if client.has_mail() { client.deliver(reply, limit, self.is_subscriber()) } else { 0 }
    }

    /// Runs a command on data, for this client.
    #[inline(always)]
    pub(super) fn run<'a, R>(
        &self,
        db: &mut Db<'a>,
        args: Args<'_>,
        command: impl FnOnce(&mut Db<'a>) -> R,
    ) -> R {
        match &self.caching {
            None => db.run(args.iter(), command),
            Some(caching) => caching.caller().run(db, args, command),
        }
    }

    pub(crate) fn needs_password(&self) -> bool {
        !self.login.is_authenticated() && !self.rules.config.users.are_open()
    }

    pub(super) fn limit_requests(&self, limits: &mut RequestLimits) {
        limits.authenticated = !self.needs_password();
        limits.bulk_len = self.rules.config.store.max_string;
    }

    /// The memory of queued commands, which counts as input.
    pub(crate) fn queued_bytes(&self) -> usize {
        self.multi.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }

    /// The memory of all that the client has asked the server to remember.
    pub(crate) fn held_bytes(&self) -> usize {
        self.queued_bytes()
            + self.preparation.wanted.iter().flatten().map(|it| it.len as usize).sum::<usize>()
            + self.multi.watches.bytes
            + self.subscriptions.bytes()
            + self.caching.as_deref().map_or(0, Caching::bytes)
    }

    /// The limits on its output are those of this class.
    pub(crate) fn class(&self) -> Class {
        match self.replication.replica {
            Some(_) => Class::Replica,
            None if self.is_subscriber() || self.monitoring.is_some() => Class::Subscriber,
            None => Class::Normal,
        }
    }

    /// From now on it gets no replies.
    pub(crate) fn become_replica(&mut self) -> Arc<Replica> {
        let replica = Replica::new(
            self.client().clone(),
            *self.replication.handshake.take().unwrap_or_default(),
        );
        self.client().labels.lock().role = Some(Class::Replica);
        self.client().refuse_mail();
        (self.caching, self.monitoring) = (None, None);
        self.choices.replies.off = true;
        let replica = self.replication.replica.insert(Arc::new(replica)).clone();
        // Its user may have changed since it asked.
        self.review();
        replica
    }

    /// Forgets all that the client has set up.
    pub(super) fn reset(&mut self) {
        self.multi.discard();
        self.subscriptions.clear();
        (self.caching, self.monitoring) = (None, None);
        self.choices = Choices::default();
        self.assume(Login::new(&self.rules.config.users));
    }

    /// Lets other cores see the state.
    pub(crate) fn publish(&self, version: Version) {
        *self.client().status.lock() = Status {
            db: self.choices.db,
            version,
            no_touch: !self.choices.touches,
            is_read_only: self.choices.is_read_only,
            imports: self.choices.imports,
            monitors: self.monitoring.is_some(),
            tracking: self.caching.as_deref().map(Caching::status),
            subscriptions: self.subscriptions.counts(),
            queued: self.multi.transaction.as_ref().map(|it| (it.calls.len(), it.bytes)),
            watches: self.multi.watches.len(),
            last_command: self.activity.last_command.map(|row| row.name),
            commands: self.activity.commands,
            last_active: Some(self.activity.clock),
        };
    }

    /// Ends the connection once the replies so far have been sent.
    pub(super) fn close(&mut self) {
        self.client().refuse_mail();
        self.flow.stop = Some(Stop::Close);
    }

    /// Leaves this command's reply to `outcome`. The client's later commands wait for it.
    pub(super) fn defer(&mut self, outcome: impl Future<Output = Result<Value>> + 'static) {
        self.flow.stop = Some(Stop::Wait(outcome.map(Outcome::Value).boxed_local()));
    }

    /// Writes the reply of a deferred command.
    pub(crate) fn conclude(&mut self, outcome: Outcome, reply: &mut Reply) {
        let (start, backlog) = (reply.mark(), reply.backlog());
        self.activity.clock = Instant::now();
        match (outcome, self.activity.blocked.take().map(|blocked| *blocked)) {
            (Outcome::Denied(denial), Some((call, _))) => {
                let error =
                    denial.refuse(call.args(), Context::Request, self, Some(reply.version()));
                self.reject(call.command, &error, reply);
            }
            (Outcome::Resume(job), _) => return self.flow.stop = Some(Stop::Exclusive(job)),
            (outcome, blocked) => {
                let outcome =
                    outcome.write(reply).inspect_err(|it| self.write_error(it, "", reply));
                if let Some((call, elapsed)) = blocked {
                    // Whoever served it has written on its behalf.
                    *self.activity.has_written.get_mut() |= call.command.has(Flag::Write);
                    let (replied, has_failed) = (reply.backlog() - backlog, outcome.is_err());
                    observe::account(call.args(), self, Cost { elapsed, replied, has_failed });
                }
            }
        }
        if !self.end_command() {
            reply.rewind(start);
        }
    }

    /// Ends what was meant for the present command alone, and returns whether its reply is wanted.
    #[inline]
    pub(super) fn end_command(&mut self) -> bool {
        if let Some(caching) = &mut self.caching {
            caching.is_exception &= self.multi.transaction.is_some()
                || self.activity.last_command.is_some_and(|it| it.name.starts_with("client|"));
        }
        if self.choices.is_asking {
            self.choices.is_asking = self.multi.transaction.is_some()
                || self.activity.last_command.is_some_and(|it| it.name == "asking");
        }
        self.choices.replies.next()
    }

    /// How long to hold it back, if its writes come faster than a replica or the disk takes them.
    #[inline]
    pub(crate) fn brake(&mut self) -> Option<Duration> {
        let debts = Some(self.activity.debts.get_mut()).filter(|debts| debts.are_worth_a_look())?;
        // The task that does this too may be on a core that is busy.
        if self.rules.config.append.is_on {
            self.server.rulebook.weigh_log();
        }
        self.server.store.brake(debts)
    }

    /// Counts `calls` of a command, which together took `elapsed`.
    #[inline]
    pub(super) fn count(&mut self, command: &Row, calls: usize, failed: usize, elapsed: Duration) {
        self.activity.commands += calls as u64;
        let counters = &self.registration.counters().commands[command.id];
        counters.record(calls, failed, elapsed);
        if self.rules.config.tracks_latency {
            counters.latencies.record(calls, elapsed);
        }
    }

    /// Answers a command that was admitted once, but may no longer run.
    #[cold]
    pub(super) fn reject(&self, command: &Row, error: &Error, reply: &mut Reply) {
        self.registration.counters().commands[command.id].rejected.add(1);
        self.write_error(error, command.name, reply);
    }

    #[cold]
    pub(super) fn write_error(&self, error: &Error, command: &str, reply: &mut Reply) {
        let mut message = error.message(command);
        if self.rules.config.poses_as_redis
            && let Error::Fixed(text) = error
        {
            message = text.replacen("Valkey", "Redis", 1).into();
        }
        self.server.traffic.count_error(&message);
        reply.error(message);
    }
}
