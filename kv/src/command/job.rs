//! A command that has to close the gate: a script, a transaction that may use any key, or a change
//! of the rules.

use std::time::Instant;

use rdma_kv_store::{Exclusive, StripeSet};

use super::admission::{Permit, admit, busy};
use super::dispatch::{refuse, withhold_unwanted};
use super::families::cluster;
use super::observe::{Cost, record};
use super::{Args, Call, Error, Hold, Run, Session, Stop, Unit, routing};
use crate::buffer::Reply;
use crate::shared::Shared;

pub(crate) struct Job {
    call: Call,
    /// Whether it has run before, and had something to wait for with the gate open.
    is_resumed: bool,
}

impl Job {
    pub(super) fn new(args: Args<'_>) -> Self {
        Self { call: args.into(), is_resumed: false }
    }

    pub(super) fn resumed(args: Args<'_>) -> Self {
        Self { is_resumed: true, ..Self::new(args) }
    }

    /// Admits the command, since anything may have changed while it waited for the gate, and runs it.
    /// After a [`Hold`] it has not started.
    ///
    /// # Cancel safety
    ///
    /// It must run to its end, or only part of it takes effect.
    pub(crate) async fn run(
        &self,
        exclusive: Exclusive<'_>,
        session: &mut Session,
        reply: &mut Reply,
    ) -> Result<(), Hold> {
        let (call, start, started) = (&self.call, reply.mark(), Instant::now());
        let backlog = reply.backlog();
        session.refresh();
        let admitted = admit(call.args(), session, reply.version(), Some(&exclusive));
        let permit = match admitted.and_then(|it| self.check_keys(it, session, &exclusive)) {
            Ok(permit) => permit,
            Err(Error::Hold(hold)) => return Err(hold),
            Err(error) => {
                self.refuse(&error, session, reply);
                return Ok(());
            }
        };
        let (server, rules) = (session.server.clone(), session.rules.clone());
        let is_exec = call.command.name == "exec";
        session.flow.is_nested = is_exec || matches!(call.command.run, Run::Exclusive(..));
        session.flow.holds_gate = true;
        let db = server.store.open_exclusive(&rules.config.store, session.choices.db, &exclusive);
        let mut unit = Unit::exclusive(session, permit, db);
        unit.is_resumed = self.is_resumed;
        let outcome =
            if is_exec { unit.transact(reply).await } else { unit.dispatch(call, reply).await };
        if unit.node_turn.is_some() {
            // Its replies stand. If this fails the node is down, and has logged why.
            let _ = Box::pin(cluster::settle(&mut unit)).await;
        }
        let has_wiped = unit.has_wiped;
        let outcome = outcome.and(unit.finish());
        let saved = has_wiped.then(|| follow_wipe(&server));
        drop(exclusive);

        (session.flow.is_nested, session.flow.holds_gate) = (false, false);
        if is_exec {
            session.multi.watches.clear();
        }
        if let Err(error) = &outcome {
            reply.rewind(start);
            session.write_error(error, call.command.name, reply);
        }
        // A change to the logs' settings holds for the command that makes it.
        session.refresh();
        let (elapsed, replied) = (started.elapsed(), reply.backlog() - backlog);
        // It is counted when it is resumed.
        if !matches!(session.flow.stop, Some(Stop::Block(_))) {
            record(call.args(), session, Cost { elapsed, replied, has_failed: outcome.is_err() });
        }
        if let Some(saved) = saved {
            saved.await;
        }
        // With the gate open, since they may be waiting for it.
        for awaited in std::mem::take(&mut session.flow.awaited) {
            awaited.await;
        }
        withhold_unwanted(start, session, reply);
        Ok(())
    }

    /// Completes the admission of a command whose slot is moving.
    fn check_keys(
        &self,
        permit: Permit,
        session: &Session,
        gate: &Exclusive<'_>,
    ) -> Result<Permit, Error> {
        let Some(transit) = permit.transit else { return Ok(permit) };
        let mut db =
            session.store().open_exclusive(&session.rules.config.store, session.db(), gate);
        db.lock(&StripeSet::ALL)?;
        let checked = transit.check(&mut db, routing::requests(self.call.args(), session));
        checked.map(|()| permit).map_err(|it| it.word(&session.rules, session.client()))
    }

    /// Answers that another client has had the gate closed for too long.
    pub(crate) fn give_up(&self, session: &mut Session, reply: &mut Reply) {
        self.refuse(&busy(session), session, reply);
    }

    fn refuse(&self, error: &Error, session: &mut Session, reply: &mut Reply) {
        let start = reply.mark();
        refuse(Some(self.call.command), error, session, reply);
        withhold_unwanted(start, session, reply);
    }
}

/// After `FLUSHALL`, with the gate still closed: sees to it that a restart brings no key back, as far
/// as the `save` rules ask for a file at all. As in Valkey, a failure is that of any other save.
fn follow_wipe(server: &Shared) -> impl Future<Output = ()> + use<> {
    server.saves.cancel_background();
    let saved = (!server.rulebook.rules().config.save.is_empty()).then(|| {
        server.replicas.abandon_full_syncs();
        server.saves.save()
    });
    async {
        if let Some(saved) = saved {
            let _ = saved.await;
        }
    }
}
