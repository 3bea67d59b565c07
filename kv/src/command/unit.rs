//! Several commands that run as one: a transaction or a script.
//!
//! A transaction of commands on data locks all their stripes at once. Anything else cannot know its
//! keys, or has to await. It closes the store's gate, and locks for one command at a time.

use std::time::Instant;

use futures::FutureExt;
use futures::lock::OwnedMutexGuard;
use rdma_kv_store::{Db, Key, KeyHash, Recipients, StripeSet};

use super::access::Context;
use super::admission::{Permit, require_rights};
use super::families::function;
use super::observe::{Cost, record};
use super::transaction::Transaction;
use super::{Call, Error, Flag, Result, Run, Session, Stop, blocking, monitor};
use crate::buffer::Reply;

/// No other client's command takes effect during one, and time stands still.
pub(super) struct Unit<'a> {
    pub(super) session: &'a mut Session,
    pub(super) permit: Permit,
    db: Db<'a>,
    /// Whether `db` has everything locked already.
    is_locked: bool,
    /// Whether it has run a command that [wipes](Flag::Wipes) the data.
    pub(super) has_wiped: bool,
    pub(super) is_transaction: bool,
    /// Whether its command [has run before](super::Outcome::Resume).
    pub(super) is_resumed: bool,
    /// Keeps the bus from a node that it has changed, until it [ends](super::families::cluster::settle).
    pub(super) node_turn: Option<OwnedMutexGuard<()>>,
}

impl<'a> Unit<'a> {
    /// One for a session that has closed the gate, and has been admitted since.
    pub(super) fn exclusive(session: &'a mut Session, permit: Permit, db: Db<'a>) -> Self {
        Self {
            session,
            permit,
            db,
            is_locked: false,
            has_wiped: false,
            is_transaction: false,
            is_resumed: false,
            node_turn: None,
        }
    }

    /// Runs a command, whatever its flags, and writes its reply or its error. It never blocks.
    pub(super) async fn call(&mut self, call: &Call, reply: &mut Reply) {
        let (start, backlog, started) = (reply.mark(), reply.backlog(), Instant::now());
        let outcome = self.dispatch(call, reply).await;
        if let Err(error) = &outcome {
            reply.rewind(start);
            self.session.write_error(error, call.command.name, reply);
        }
        let (elapsed, replied) = (started.elapsed(), reply.backlog() - backlog);
        record(call.args(), self.session, Cost { elapsed, replied, has_failed: outcome.is_err() });
    }

    /// For a [`Run::Exclusive`]: does `work` in the session's database, with `stripes` locked.
    /// Replicas get only what it [records](Db::record).
    pub(super) fn with<R>(
        &mut self,
        stripes: &StripeSet,
        work: impl FnOnce(&mut Db<'a>) -> R,
    ) -> Result<R> {
        self.prepare();
        self.db.lock(stripes)?;
        let outcome = work(&mut self.db);
        self.db.unlock();
        Ok(outcome)
    }

    /// Likewise for one key.
    pub(super) fn on_key<R>(
        &mut self,
        key: Key<'_>,
        work: impl FnOnce(&mut Db<'a>) -> R,
    ) -> Result<R> {
        self.with(&[key.hash].into_iter().collect(), work)
    }

    fn prepare(&mut self) {
        let (db, choices) = (&mut self.db, &self.session.choices);
        (db.index, db.touches, db.is_importer) = (choices.db, choices.touches, choices.imports);
        db.lessee = self.session.login.id();
    }

    /// Waits for any change to the libraries that began before the gate closed.
    pub(super) fn await_libraries(&mut self) -> Result {
        // Such a change has every stripe locked.
        self.db.lock_one(KeyHash::default())?;
        self.db.unlock();
        Ok(())
    }

    /// Sets who gets the writes of a script's further commands.
    pub(super) fn replicate(&mut self, to: Recipients) {
        self.db.recipients = to;
    }

    pub(super) async fn dispatch(&mut self, call: &Call, reply: &mut Reply) -> Result {
        let args = call.args();
        *self.session.activity.has_written.get_mut() |= call.command.has(Flag::Write);
        let (handler, stripes) = match call.command.run {
            Run::Keys(_, handler) => (handler, args.hashes.iter().copied().collect()),
            Run::Anywhere(_, handler) | Run::Keyspace(handler) => (handler, StripeSet::ALL),
            // Only scripts run commands of their own, which monitors are shown after the script.
            Run::Exclusive(_, handler) if !call.command.has(Flag::SkipMonitor) => {
                return handler(self, args, reply).await;
            }
            Run::Exclusive(_, handler) => {
                if self.session.rules.is_monitored {
                    monitor::show(args, self.session);
                }
                (self.db.is_scripted, self.session.flow.is_scripted) = (true, true);
                let outcome = handler(self, args, reply).await;
                self.session.flow.is_scripted = false;
                (self.db.is_scripted, self.db.recipients) = (false, Recipients::ALL);
                return outcome;
            }
            Run::Container => return Err(Error::ARITY),
            Run::Session(handler) => {
                handler(self.session, args, reply)?;
                if call.command.has(Flag::MayReplicate)
                    && call.command.has(Flag::PubSub)
                    && self.session.rules.relays_messages()
                {
                    self.db.relay(&Vec::from_iter(args.iter()));
                }
                let is_nested = self.session.flow.is_nested;
                return match self
                    .session
                    .flow
                    .stop
                    .take_if(|it| is_nested && matches!(it, Stop::Wait(_)))
                {
                    Some(Stop::Wait(outcome)) => outcome.await.write(reply),
                    _ => Ok(()),
                };
            }
        };
        if function::compiles(call.command) {
            let compiled = Box::pin(function::compile(args, self.session.store(), false));
            *self.db.compiled = Some(compiled.await?);
        }
        self.prepare();
        if !self.is_locked {
            self.db.lock(&stripes)?;
        }
        let outcome = self.session.run(&mut self.db, args, |db| handler(db, args, reply));
        if !self.is_locked {
            self.db.unlock();
        }
        match outcome {
            Err(Error::Block(block)) => blocking::write_nothing(block, reply),
            outcome => outcome?,
        }
        self.has_wiped |= call.command.has(Flag::Wipes);
        // The commands are few, but each may ask for much.
        Ok(reply.check_size()?)
    }

    /// Runs the session's transaction, and ends it.
    pub(super) async fn transact(&mut self, reply: &mut Reply) -> Result {
        let Transaction { calls, .. } = self.session.multi.transaction.take().unwrap_or_default();
        if !self.is_locked {
            // Waits for the writes that began before the gate closed.
            self.db.lock(&self.session.multi.watches.stripes)?;
            self.db.unlock();
        }
        if !self.session.multi.watches.hold(&self.db) {
            reply.null_array();
            return Ok(());
        }
        self.is_transaction = true;
        reply.array(calls.len());
        for call in &calls {
            match require_rights(call.args(), Context::Exec, self.session, Some(reply.version())) {
                Ok(()) => self.call(call, reply).await,
                Err(error) => self.session.reject(call.command, &error, reply),
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result {
        if self.db.has_waiters_to_serve() {
            if !self.is_locked {
                self.db.lock(&StripeSet::ALL)?;
            }
            self.db.serve_waiters();
        }
        self.session.activity.incur(&self.db);
        Ok(())
    }
}

/// Runs the session's transaction, unless it needs the gate.
pub(super) fn exec(session: &mut Session, reply: &mut Reply) -> Result {
    let Some(transaction) = &session.multi.transaction else {
        return Err(Error::Fixed("ERR EXEC without MULTI"));
    };
    let mut stripes = transaction.stripes().ok_or(Error::NeedsGate)?;
    stripes.add(&session.multi.watches.stripes);
    let (store, rules) = (session.store().clone(), session.rules.clone());
    let mut db = store.open(&rules.config.store, session.choices.db);
    db.lock(&stripes)?;
    db.lock_for_waiters(transaction.calls.iter().flat_map(|call| call.args().keys()))?;
    // It has no script, which alone would ask the permit.
    let mut unit = Unit { is_locked: true, ..Unit::exclusive(session, Permit::default(), db) };
    unit.transact(reply).now_or_never().expect("commands on data do not await")?;
    unit.finish()?;
    session.multi.watches.clear();
    Ok(())
}
