//! Several commands that run as one: a transaction or a script.
//!
//! A transaction of commands on data locks all their stripes at once. Anything else cannot know its
//! keys, or has to await. It closes the store's gate, and locks for one command at a time.

use std::mem;
use std::pin::pin;
use std::time::{Duration, Instant};

use futures::FutureExt;
use rdma_kv_runtime::time::timeout;

use super::admission::{check_writable, is_busy};
use super::transaction::Transaction;
use super::{Call, Error, Flag, Hold, Result, Run, Session, Stop, blocking};
use crate::connection::Reply;
use crate::store::{Db, StripeSet};

/// What a client has to close the gate for.
pub(crate) enum Job {
    Transaction(Transaction),
    Script(Call),
}

/// No other client's command takes effect during one, and time stands still.
pub(super) struct Unit<'a> {
    pub(super) session: &'a mut Session,
    db: Db<'a>,
    /// Whether `db` has everything locked already.
    is_locked: bool,
}

impl Unit<'_> {
    /// Whether memory is over `maxmemory`. Nothing is evicted during a unit.
    pub(super) fn is_out_of_memory(&self) -> bool {
        self.session.server().store.is_full(self.db.tuning)
    }

    /// Runs a command, whatever its flags, and writes its reply or its error. It never blocks.
    pub(super) async fn call(&mut self, call: &Call, reply: &mut Reply) {
        let start = reply.mark();
        let outcome = self.dispatch(call, reply).await;
        self.session.count(call.command, 1, outcome.is_err().into(), Duration::ZERO);
        if let Err(error) = outcome {
            reply.rewind(start);
            self.session.write_error(&error, call.command.name, reply);
        }
    }

    async fn dispatch(&mut self, call: &Call, reply: &mut Reply) -> Result {
        let args = call.args();
        if call.command.has(Flag::Write) {
            check_writable(&self.session.rules)?;
        }
        let (handler, stripes) = match call.command.run {
            Run::Keys(_, handler) => (handler, args.hashes.iter().copied().collect()),
            Run::Anywhere(_, handler) | Run::Keyspace(handler) => (handler, StripeSet::ALL),
            Run::Exclusive(_, handler) => {
                self.db.is_scripted = true;
                let outcome = handler(self, args, reply).await;
                self.db.is_scripted = false;
                return outcome;
            }
            Run::Container => return Err(Error::ARITY),
            Run::Session(handler) => {
                handler(self.session, args, reply)?;
                if call.command.has(Flag::MayReplicate)
                    && call.command.has(Flag::PubSub)
                    && self.session.rules.config.primary.is_none()
                {
                    self.db.record(&Vec::from_iter(args.iter()));
                }
                return match self.session.stop.take_if(|stop| matches!(stop, Stop::Wait(_))) {
                    Some(Stop::Wait(outcome)) => outcome.await.write(reply),
                    _ => Ok(()),
                };
            }
        };
        (self.db.index, self.db.touches) = (self.session.db, self.session.touches);
        if !self.is_locked {
            self.db.lock(&stripes)?;
        }
        let outcome = self.db.run(args.iter(), |db| handler(db, args, reply));
        if !self.is_locked {
            self.db.unlock();
        }
        match outcome {
            Err(Error::Block(block)) => blocking::write_nothing(block, reply),
            outcome => outcome?,
        }
        // The commands are few, but each may ask for much.
        Ok(reply.check_size()?)
    }

    async fn transact(&mut self, transaction: &Transaction, reply: &mut Reply) -> Result {
        if !self.is_locked {
            // Waits for the writes that began before the gate closed.
            self.db.lock(&self.session.watches.stripes)?;
            self.db.unlock();
        }
        if !self.session.watches.hold(&self.db) {
            reply.null_array();
            return Ok(());
        }
        reply.array(transaction.calls.len());
        for call in &transaction.calls {
            self.call(call, reply).await;
        }
        Ok(())
    }

    fn finish(mut self) -> Result {
        if self.db.has_waiters_to_serve() {
            if !self.is_locked {
                self.db.lock(&StripeSet::ALL)?;
            }
            self.db.serve_waiters();
        }
        Ok(())
    }
}

/// Runs the session's transaction, or leaves a [`Job`] for it.
pub(super) fn exec(session: &mut Session, reply: &mut Reply) -> Result {
    let Some(transaction) = &session.transaction else {
        return Err(Error::Fixed("ERR EXEC without MULTI"));
    };
    let Some(mut stripes) = transaction.stripes() else {
        session.stop = session.transaction.take().map(|it| Stop::Exclusive(Job::Transaction(it)));
        return Ok(());
    };
    stripes.add(&session.watches.stripes);
    let (server, rules) = (session.server().clone(), session.rules.clone());
    let mut db = server.store.open(&rules.config.store, session.db);
    db.lock(&stripes)?;
    db.lock_for_waiters(transaction.calls.iter().flat_map(|call| call.args().keys()))?;
    if !server.is_current(&rules) {
        return Err(Error::Hold(Hold::Turn));
    }
    let transaction = session.transaction.take().unwrap_or_default();
    let mut unit = Unit { session, db, is_locked: true };
    unit.transact(&transaction, reply).now_or_never().expect("commands on data do not await")?;
    unit.finish()?;
    session.watches.clear();
    Ok(())
}

impl Job {
    /// # Cancel safety
    ///
    /// It must run to its end, or only part of it takes effect.
    pub(crate) async fn run(self, session: &mut Session, reply: &mut Reply) {
        let start = reply.mark();
        let was_nested = mem::replace(&mut session.is_nested, true);
        let outcome = self.run_exclusively(session, reply).await;
        session.is_nested = was_nested;
        if let Err(error) = outcome {
            reply.rewind(start);
            session.write_error(&error, "", reply);
        }
        if let Self::Transaction(_) = self {
            session.watches.clear();
        }
        if !session.replies.next() {
            reply.rewind(start);
        }
    }

    async fn run_exclusively(&self, session: &mut Session, reply: &mut Reply) -> Result {
        let server = session.server().clone();
        let mut closing = pin!(server.store.gate.close());
        let exclusive = loop {
            match timeout(
                session.rules.config.busy_threshold().unwrap_or(Duration::MAX),
                &mut closing,
            )
            .await
            {
                Ok(exclusive) => break exclusive,
                Err(_) if is_busy(session) => return Err(Error::BUSY),
                Err(_) => {}
            }
        };
        session.refresh();
        let (rules, started) = (session.rules.clone(), Instant::now());
        let db = server.store.open_exclusive(&rules.config.store, session.db, &exclusive);
        let mut unit = Unit { session, db, is_locked: false };
        match self {
            Self::Transaction(transaction) => unit.transact(transaction, reply).await?,
            Self::Script(call) => {
                let (start, outcome) = (reply.mark(), unit.dispatch(call, reply).await);
                if let Err(error) = &outcome {
                    reply.rewind(start);
                    unit.session.write_error(error, call.command.name, reply);
                }
                super::dispatch::record(
                    call.args(),
                    unit.session,
                    (1, outcome.is_err().into()),
                    started.elapsed(),
                );
            }
        }
        unit.finish()
    }
}
