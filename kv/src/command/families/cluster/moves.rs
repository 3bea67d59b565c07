//! `CLUSTER SETSLOT`. A primary has its replicas take each step of a move before it does, so that
//! whichever of them takes over knows of it.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use rdma_kv_cluster::{Failover, NodeId, Origin, SetSlot, Slot};
use rdma_kv_runtime::time::timeout;
use rdma_kv_store::{Db, StripeSet};
use tracing::warn;

use super::change::apply;
use super::{node, node_id, slot};
use crate::buffer::Reply;
use crate::command::args::{Keyword, timeout_in_millis};
use crate::command::replay::describe;
use crate::command::{Args, Error, Job, Outcome, Result, Session, Stop, Unit};
use crate::shared::{Node, Phase, Replica};

/// How long the replicas have, unless the command says otherwise.
const PATIENCE: Duration = Duration::from_secs(2);

struct Step {
    slot: Slot,
    change: SetSlot,
    /// `None` to wait for ever.
    patience: Option<Duration>,
}

impl Step {
    fn parse(args: Args<'_>) -> Result<Self> {
        let slot = slot(&args[2])?;
        let partner = |text| {
            NodeId::parse(text)
                .ok_or_else(|| Error::quoting("ERR I don't know about node ", text, ""))
        };
        let change = match (Keyword::new(&args[3]).get(), args.get(4)) {
            (b"importing", Some(id)) => SetSlot::Importing(partner(id)?),
            (b"migrating", Some(id)) => SetSlot::Migrating(partner(id)?),
            (b"node", Some(id)) => SetSlot::Node(node_id(id)?),
            (b"stable", _) => SetSlot::Stable,
            _ => {
                return Err(Error::Fixed(
                    "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
                ));
            }
        };
        let (mut patience, mut options) = (Some(PATIENCE), args.rest(4));
        while options.any(|option| option.eq_ignore_ascii_case(b"timeout")) {
            patience = timeout_in_millis(
                options.next().ok_or(Error::Fixed("ERR Missing timeout value"))?,
            )?;
        }
        Ok(Self { slot, change, patience })
    }
}

pub(super) async fn set_slot(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let Step { slot, change, patience } = Step::parse(args)?;
    let has_keys = unit.with(&StripeSet::ALL, |db| db.is_slot_occupied(slot.get()))?;
    if !unit.is_resumed {
        let session = &mut *unit.session;
        node(session)?.with(|it, _| it.check_set_slot(slot, change, has_keys, Origin::Client))?;
        // One that is away or still syncing gets it too, but is not waited for.
        announce(session, args);
        let count = session.server.replicas.all().iter().filter(|it| must_agree(it)).count();
        if count > 0 && !unit.is_transaction && !session.flow.is_scripted {
            await_replicas(session, count, patience, Job::resumed(args));
            return Ok(());
        }
    }
    apply(unit, |machine, now| machine.set_slot(slot, change, has_keys, Origin::Client, now))
        .await?;
    if unit.is_resumed {
        // Again, for a replica whose snapshot was taken during the wait.
        announce(unit.session, args);
    }
    reply.ok();
    Ok(())
}

fn announce(session: &Session, args: Args<'_>) {
    session.store().journal.announce(&Vec::from_iter(args.iter()));
}

fn must_agree(replica: &Replica) -> bool {
    replica.handshake.sets_slots && replica.progress.lock().phase == Phase::Online
}

/// Has `rest` run once so many have the stream as far as it has come.
fn await_replicas(session: &mut Session, count: usize, patience: Option<Duration>, rest: Job) {
    let (journal, replicas) = (&session.server.store.journal, session.server.replicas.clone());
    let (offset, listed) = (journal.offset(), replicas.list_waiting(session.client().clone()));
    journal.announce(&[b"REPLCONF", b"GETACK", b"*"]);
    let outcome = async move {
        let have_it = || replicas.acknowledged(offset) >= count;
        let level = poll_fn(|_| if have_it() { Poll::Ready(()) } else { Poll::Pending });
        let outcome = timeout(patience.unwrap_or(Duration::MAX), level).await;
        drop(listed);
        let late = Error::Fixed("NOREPLICAS Not enough good replicas to write.");
        outcome.map_or(Outcome::Value(Err(late)), |()| Outcome::Resume(rest))
    };
    session.flow.stop = Some(Stop::Block(outcome.boxed_local()));
}

/// Runs a primary's `CLUSTER SETSLOT` or `CLUSTER FAILOVER`. Every stripe is locked. A failure leaves
/// the data as the primary's, so it is no reason to sync again.
pub(in crate::command) fn obey(node: &Node, db: &Db<'_>, args: Args<'_>) {
    let outcome = if args.command.word() == "setslot" {
        Step::parse(args).and_then(|Step { slot, change, .. }| {
            let has_keys = db.is_slot_occupied(slot.get());
            Ok(node.with(|it, now| it.set_slot(slot, change, has_keys, Origin::Primary, now))?)
        })
    } else {
        // `FORCE REPLICAID name`, from a primary that is shutting down.
        args.get(4).ok_or(Error::SYNTAX).and_then(node_id).and_then(|heir| {
            Ok(node.with(|machine, now| machine.failover(Failover::Force, Some(heir), now))?)
        })
    };
    if let Err(error) = outcome {
        warn!("ignoring the primary, since {}", describe(&error, args.request));
    }
    node.summons.notify();
}
