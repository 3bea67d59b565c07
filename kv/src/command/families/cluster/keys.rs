//! The keys of a slot.

use std::cmp::Reverse;

use rdma_kv_cluster::Slot;
use rdma_kv_protocol::resp::parse_integer;
use rdma_kv_store::{Db, DbIndex, Key, StripeSet};

use super::{node, slot, to_slot};
use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Error, Result, Session, Unit, routing};

/// Those of `CLUSTER SLOT-STATS`. All but the first need `cluster-slot-stats-enabled`.
const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];

pub(super) fn keyslot(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(routing::slot(&args[2]).index());
    Ok(())
}

pub(super) fn count(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let slot = to_slot(integer(&args[2])?).ok_or(Error::Fixed("ERR Invalid slot"))?;
    reply.count(db.count_in_slot(slot.get()));
    Ok(())
}

pub(super) fn list(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let wanted = to_slot(integer(&args[2])?).zip(integer(&args[3])?.try_into().ok());
    let (slot, limit) = wanted.ok_or(Error::Fixed("ERR Invalid slot or number of keys"))?;
    let keys = db.keys_in_slot(slot.get(), limit);
    reply.array(keys.len());
    keys.into_iter().for_each(|key| reply.bulk(key));
    Ok(())
}

pub(super) fn flush(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let slot = slot(&args[2])?;
    if args.len() > 4 {
        return Err(Error::misuse(args));
    } else if !args.rest(3).all(|mode| matches!(Keyword::new(mode).get(), b"sync" | b"async")) {
        return Err(Error::SYNTAX);
    }
    for index in DbIndex::all() {
        db.within(index, |db| {
            let names = db.keys_in_slot(slot.get(), usize::MAX).into_iter().map(Vec::from);
            for name in Vec::from_iter(names) {
                // A server that is in no cluster can run that too.
                if db.delete(Key::new(&name)) {
                    db.record(&[b"DEL", &name]);
                }
            }
        });
    }
    reply.ok();
    Ok(())
}

/// Which slots `CLUSTER SLOT-STATS` is asked for.
struct Query {
    range: (Slot, Slot),
    /// The metric to sort by, and whether the least come first.
    order: Option<(usize, bool)>,
    limit: usize,
}

impl Query {
    fn parse(args: Args<'_>, metrics: &[&str]) -> Result<Self> {
        let range = (Slot::from_hash(0), Slot::from_hash(u16::MAX));
        let mut query = Self { range, order: None, limit: Slot::COUNT };
        match Keyword::new(&args[2]).get() {
            b"slotsrange" if args.len() == 5 => query.range = (slot(&args[3])?, slot(&args[4])?),
            b"orderby" => query.parse_order(args, metrics)?,
            _ => return Err(Error::misuse(args)),
        }
        match query.range {
            (first, last) if first > last => Err(Error::text(format!(
                "ERR Start slot number {first} is greater than end slot number {last}"
            ))),
            _ => Ok(query),
        }
    }

    fn parse_order(&mut self, args: Args<'_>, metrics: &[&str]) -> Result {
        let metric = metrics.iter().position(|it| args[3].eq_ignore_ascii_case(it.as_bytes()));
        let metric = metric.ok_or(Error::Fixed("ERR Unrecognized sort metric for ORDERBY."))?;
        let (mut limit, mut ascends, mut words) = (None, None, args.rest(4));
        while let Some(word) = words.next() {
            let is_repeated = match Keyword::new(word).get() {
                b"limit" => {
                    let number = parse_integer(words.next().ok_or(Error::SYNTAX)?);
                    let number = number.filter(|it| (1..=Slot::COUNT as i64).contains(it));
                    let number = number.ok_or(Error::Fixed(
                        "ERR Limit has to lie in between 1 and 16384 (maximum number of slots).",
                    ))?;
                    limit.replace(number as usize).is_some()
                }
                way @ (b"asc" | b"desc") => ascends.replace(way == b"asc").is_some(),
                _ => return Err(Error::SYNTAX),
            };
            if is_repeated {
                return Err(Error::Fixed("ERR Multiple filters of the same type are disallowed."));
            }
        }
        (self.order, self.limit) =
            (Some((metric, ascends == Some(true))), limit.unwrap_or(self.limit));
        Ok(())
    }
}

pub(super) async fn stats(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let rules = unit.session.rules.clone();
    let metrics = if rules.config.cluster.counts_slots { &METRICS[..] } else { &METRICS[..1] };
    let Query { range: (first, last), order, limit } = Query::parse(args, metrics)?;
    let ours = rules.routes.as_ref().ok_or(routing::DISABLED)?.shard_slots();
    let slots = Vec::from_iter(first.through(last).filter(|&slot| ours.contains(slot)));
    let counts = unit.with(&StripeSet::ALL, |db| db.count_by_slot())?;
    let usage = &node(unit.session)?.usage;
    let mut rows = Vec::from_iter(slots.into_iter().map(|slot| {
        let [micros, received, sent] = usage.get(slot);
        (slot, [counts[slot.index()] as u64, micros, received, sent])
    }));
    match order {
        Some((metric, true)) => rows.sort_by_key(|(_, figures)| figures[metric]),
        Some((metric, false)) => rows.sort_by_key(|(_, figures)| Reverse(figures[metric])),
        None => {}
    }
    rows.truncate(limit);
    reply.array(rows.len());
    for (slot, figures) in rows {
        reply.array(2);
        reply.count(slot.index());
        reply.map(metrics.len());
        metrics.iter().zip(figures).for_each(|(name, it)| reply.field(name).count(it as usize));
    }
    Ok(())
}
