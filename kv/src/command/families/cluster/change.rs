//! The commands that change the node. Each keeps the gate closed until its change is on the disk and
//! in force on all cores.

use rdma_kv_cluster::{BUS_PORT_OFFSET, Cluster, Epoch, Failover, Millis, Refusal, Reset, Slot};
use rdma_kv_protocol::resp::parse_integer;
use rdma_kv_store::{DbIndex, StripeSet};

use super::{node, node_id, slot};
use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::error::{MAX_QUOTED, excerpt};
use crate::command::{Args, Error, Result, Unit, routing};
use crate::shared::{Settled, wipe};

/// Makes a change, and waits for all that follows from it. The changes of a transaction or a script
/// take effect together, when that ends.
pub(super) async fn apply<T>(
    unit: &mut Unit<'_>,
    change: impl FnOnce(&mut Cluster, Millis) -> std::result::Result<T, Refusal>,
) -> Result<(T, Settled)> {
    let server = unit.session.server.clone();
    let node = server.node.as_ref().ok_or(routing::DISABLED)?;
    if server.rulebook.rules().is_reloading {
        return Err(Error::Fixed("ERR The cluster cannot be changed during DEBUG RELOAD."));
    }
    node.obstacle().map(failure).map_or(Ok(()), Err)?;
    let is_part = unit.is_transaction || unit.session.flow.is_scripted;
    if is_part && unit.node_turn.is_none() {
        unit.node_turn = Some(node.turn.clone().lock_owned().await);
    }
    let has_keys = unit.with(&StripeSet::ALL, |db| {
        DbIndex::all().any(|index| db.within(index, |db| db.len() > 0))
    })?;
    let outcome = node.with_keys(has_keys, change)?;
    Ok((outcome, if is_part { Settled::default() } else { settle(unit).await? }))
}

/// Waits until the changes so far are on the disk and in force.
pub(in crate::command) async fn settle(unit: &mut Unit<'_>) -> Result<Settled> {
    unit.node_turn = None;
    let settled = node(unit.session)?.settle(true).await.map_err(failure)?;
    if settled.is_flush_due {
        unit.with(&StripeSet::ALL, wipe)?;
        unit.has_wiped = true;
    }
    Ok(settled)
}

fn failure(reason: String) -> Error {
    Error::text(format!("ERR {reason}"))
}

async fn acknowledge(
    unit: &mut Unit<'_>,
    reply: &mut Reply,
    change: impl FnOnce(&mut Cluster, Millis) -> std::result::Result<(), Refusal>,
) -> Result {
    apply(unit, change).await.map(|_| reply.ok())
}

pub(super) async fn meet(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 5 {
        return Err(Error::misuse(args));
    }
    let number = |text, kind| {
        let invalid = || Error::quoting(&format!("ERR Invalid {kind} port specified: "), text, "");
        parse_integer(text).ok_or_else(invalid)
    };
    let within =
        |port, error| u16::try_from(port).ok().filter(|&it| it > 0).ok_or(Error::Fixed(error));
    let port = within(number(&args[3], "base")?, "ERR Port number is out of range")?;
    let usual = i64::from(port) + i64::from(BUS_PORT_OFFSET);
    let bus_port = args.get(4).map_or(Ok(usual), |text| number(text, "bus"))?;
    let bus_port = within(bus_port, "ERR Cluster bus port number is out of range")?;
    let ip = str::from_utf8(&args[2]).ok().and_then(|text| text.parse().ok()).ok_or_else(|| {
        let host = String::from_utf8_lossy(excerpt(&args[2], MAX_QUOTED));
        Error::text(format!("ERR Invalid node address specified: {host}:{port}"))
    })?;
    acknowledge(unit, reply, |machine, now| machine.meet(ip, port, bus_port, now)).await
}

pub(super) async fn forget(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let id = node_id(&args[2])?;
    acknowledge(unit, reply, |machine, now| machine.forget(id, now)).await
}

pub(super) async fn replicate(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let is = |at: usize, word: &[u8]| args[at].eq_ignore_ascii_case(word);
    let primary = match args.len() {
        3 => Some(node_id(&args[2])?),
        4 if is(2, b"no") && is(3, b"one") => None,
        _ => return Err(Error::misuse(args)),
    };
    acknowledge(unit, reply, |machine, now| machine.replicate(primary, now)).await
}

/// `ADDSLOTS` and `DELSLOTS`, with or without `RANGE`.
pub(super) async fn assign(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let name = args.command.word();
    let width = if name.ends_with("range") { 2 } else { 1 };
    if !args.len().is_multiple_of(width) {
        return Err(Error::ARITY);
    }
    let bounds = args.rest(2).map(slot).collect::<Result<Vec<Slot>>>()?;
    let ranges = bounds.chunks(width).map(|range| (range[0], range[width - 1]));
    if let Some((first, last)) = ranges.clone().find(|(first, last)| first > last) {
        return Err(Error::text(format!(
            "ERR start slot number {first} is greater than end slot number {last}"
        )));
    }
    let slots = ranges.flat_map(|(first, last)| first.through(last));
    acknowledge(unit, reply, |machine, now| match name.starts_with("add") {
        true => machine.add_slots(slots, now),
        false => machine.del_slots(slots, now),
    })
    .await
}

pub(super) async fn flush_slots(unit: &mut Unit<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    acknowledge(unit, reply, Cluster::flush_slots).await
}

pub(super) async fn failover(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let how =
        args.rest(2).try_fold(Failover::Default, |how, word| match Keyword::new(word).get() {
            b"force" if how != Failover::Takeover => Ok(Failover::Force),
            b"force" | b"takeover" => Ok(Failover::Takeover),
            _ => Err(Error::SYNTAX),
        })?;
    acknowledge(unit, reply, |machine, now| machine.failover(how, None, now)).await
}

pub(super) async fn reset(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let how = match Keyword::new(args.get(2).unwrap_or(b"soft")).get() {
        _ if args.len() > 3 => return Err(Error::misuse(args)),
        b"soft" => Reset::Soft,
        b"hard" => Reset::Hard,
        _ => return Err(Error::SYNTAX),
    };
    acknowledge(unit, reply, |machine, now| machine.reset(how, now)).await
}

pub(super) async fn bump_epoch(unit: &mut Unit<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    let ((has_risen, epoch), _) = apply(unit, |machine, now| Ok(machine.bump_epoch(now))).await?;
    reply.simple(format!("{} {epoch}", if has_risen { "BUMPED" } else { "STILL" }));
    Ok(())
}

pub(super) async fn set_epoch(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let number = integer(&args[2])?;
    let epoch = number.try_into().map(Epoch);
    let epoch =
        epoch.map_err(|_| Error::text(format!("ERR Invalid config epoch specified: {number}")))?;
    acknowledge(unit, reply, |machine, now| machine.set_config_epoch(epoch, now)).await
}

pub(super) async fn save(unit: &mut Unit<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    let saving = apply(unit, |machine, _| {
        machine.save_config();
        Ok(())
    });
    if let Some(reason) = saving.await?.1.unsaved {
        return Err(Error::text(format!("ERR error saving the cluster node config: {reason}")));
    }
    reply.ok();
    Ok(())
}
