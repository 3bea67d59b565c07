//! `CLUSTERSCAN`. Its cursor, `RUN-{TAG}-PLACE`, is routed like a key: the tag names a slot. The place
//! within that slot holds only for one run of one server, so on any other the slot starts again.

use std::sync::LazyLock;

use rdma_kv_cluster::Slot;
use rdma_kv_store::StripeSet;

use super::slot;
use crate::buffer::Reply;
use crate::command::families::scan::{ScanOptions, cursor};
use crate::command::{Args, Error, Result, Unit, routing};
use crate::glob;

/// The most slots that one call looks at, since even an empty one takes a look at every stripe.
const MAX_SLOTS: usize = 256;

/// For each slot, the least number whose digits are in it.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let (mut tags, mut missing) = (vec![0; Slot::COUNT], Slot::COUNT);
    let mut numbers = 1..;
    while missing > 0
        && let Some(number) = numbers.next()
    {
        let tag = &mut tags[routing::slot(itoa::Buffer::new().format(number).as_bytes()).index()];
        if *tag == 0 {
            (*tag, missing) = (number, missing - 1);
        }
    }
    tags
});

pub(super) async fn clusterscan(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (options, only) = parse_options(args)?;
    let matching = options.pattern.and_then(glob::only_slot).map(Slot::from_hash);
    let (server, rules) = (unit.session.server.clone(), unit.session.rules.clone());
    let run = &server.identity.run_id[..6];
    let mut page = |next: Option<(Slot, u64)>, found: &[&[u8]]| {
        let next = next.map(|(slot, place)| format!("{run}-{{{}}}-{place}", TAGS[slot.index()]));
        reply.array(2);
        reply.text(next.as_deref().unwrap_or("0"));
        reply.array(found.len());
        found.iter().for_each(|key| reply.bulk(key));
    };

    let start = (&args[1] != b"0").then(|| parse_cursor(&args[1], run)).transpose()?;
    let at = start.map(|(slot, _)| slot);
    if at.zip(only).is_some_and(|(at, only)| at != only) {
        return Err(Error::Fixed("ERR Cursor slot mismatch with SLOT argument"));
    }
    let wanted = only.or(matching);
    let Some((first, mut place)) = start.filter(|_| matching.is_none() || matching == at) else {
        // The client is only sent on, to the first slot that can have a key for it.
        let next = matching.or(only).unwrap_or(Slot::from_hash(0));
        page(Some((next, 0)).filter(|_| only.is_none_or(|it| it == next) && at < Some(next)), &[]);
        return Ok(());
    };
    let routes = rules.routes.as_ref().ok_or(routing::DISABLED)?;
    unit.with(&StripeSet::ALL, |db| {
        let (mut found, mut seen, mut slot) = (Vec::new(), 0, first);
        let next = loop {
            place = db.scan_slot(slot.get(), place, options.count - seen, |entry| {
                seen += 1;
                found.extend(options.wants(entry).then(|| entry.key()));
            });
            if place != 0 {
                break Some((slot, place));
            }
            let Some(next) = Slot::new(slot.get() + 1).filter(|_| wanted.is_none()) else {
                break None;
            };
            let is_done = seen >= options.count || next.index() - first.index() >= MAX_SLOTS;
            if is_done || !routes.shard_slots().contains(next) {
                break Some((next, 0));
            }
            slot = next;
        };
        page(next, &found);
    })
}

/// Those of `SCAN`, and `SLOT`.
fn parse_options(args: Args<'_>) -> Result<(ScanOptions<'_>, Option<Slot>)> {
    let (words, mut others, mut only) = (Vec::from_iter(args.rest(2)), Vec::new(), None);
    for option in words.chunks(2) {
        match option {
            [name, _] if name.eq_ignore_ascii_case(b"slot") && only.is_some() => {
                return Err(Error::Fixed("ERR SLOT option can only be specified once"));
            }
            [name, number] if name.eq_ignore_ascii_case(b"slot") => only = Some(slot(number)?),
            _ => others.extend(option),
        }
    }
    Ok((ScanOptions::parse(others.into_iter(), None)?, only))
}

fn parse_cursor(text: &[u8], run: &str) -> Result<(Slot, u64)> {
    const INVALID: Error = Error::Fixed("ERR Invalid cursor");
    let [of_run, tag, place] = Vec::from_iter(text.splitn(3, |&byte| byte == b'-'))[..] else {
        return Err(INVALID);
    };
    let (slot, place) = (routing::slot(tag), cursor(place).map_err(|_| INVALID)?);
    // Or it would have been routed by another slot than the one that is scanned.
    if slot != routing::slot(text) {
        return Err(INVALID);
    }
    Ok((slot, if of_run == run.as_bytes() { place } else { 0 }))
}
