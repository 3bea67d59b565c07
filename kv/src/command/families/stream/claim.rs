//! `XCLAIM` and `XAUTOCLAIM`.

use rdma_kv_protocol::resp::parse_integer;
use rdma_kv_store::collections::stream::{Id, Stream};
use rdma_kv_store::{Db, Key, Timestamp};

use super::delivery::{Counting, Recipient};
use super::ids;
use super::pending::require_group;
use super::replies::{write_all, write_id, write_item};
use crate::buffer::Reply;
use crate::command::args::Keyword;
use crate::command::{Args, Error, Result};

/// How many pending entries `XAUTOCLAIM` looks at for each that it is asked for.
const EFFORT: usize = 10;

/// Valkey's limit on its `COUNT`. Nothing is allocated by it.
const MAX_WANTED: i64 = i64::MAX / 16;

#[derive(Default)]
struct ClaimOptions {
    /// Whether an entry that is not pending becomes so.
    forces: bool,
    only_ids: bool,
    time: Option<i64>,
    count: Option<u64>,
    /// The group's cursor moves up to this.
    last_id: Id,
}

impl ClaimOptions {
    fn parse<'a>(mut words: impl Iterator<Item = &'a [u8]>, now: Timestamp) -> Result<Self> {
        let mut options = Self::default();
        while let Some(option) = words.next() {
            let unknown = || Error::quoting("ERR Unrecognized XCLAIM option '", option, "'");
            let mut operand = || words.next().ok_or_else(unknown);
            let mut number = |name| number(operand()?, name, "XCLAIM");
            match Keyword::new(option).get() {
                b"force" => options.forces = true,
                b"justid" => options.only_ids = true,
                b"idle" => options.time = now.0.checked_sub(number("IDLE option")?),
                b"time" => options.time = Some(number("TIME option")?),
                b"retrycount" => options.count = number("RETRYCOUNT option")?.try_into().ok(),
                b"lastid" => options.last_id = ids::id(operand()?)?,
                _ => return Err(unknown()),
            }
        }
        Ok(options)
    }

    fn recipient<'a>(&self, args: Args<'a>, now: Timestamp) -> Recipient<'a> {
        let time = self.time.filter(|time| (0..now.0).contains(time)).map_or(now, Timestamp);
        let usual = if self.only_ids { Counting::Keep } else { Counting::Increment };
        let counting = self.count.map_or(usual, Counting::Set);
        let (key, group, consumer) = (args.key(), args.at(2), args.at(3));
        Recipient { key, group, consumer, time, counting, activates: true }
    }

    fn write(&self, db: &Db<'_>, key: Key<'_>, claimed: Vec<Id>, reply: &mut Reply) -> Result {
        // Nobody reads the replies to a primary, so their size must not be a reason to fail.
        if self.only_ids || db.replays {
            return write_all(claimed.into_iter(), reply, write_id).map(drop);
        }
        let log = db.view(key).and_then(|entry| entry.collection().ok()).map(Stream::log);
        write_all(claimed.into_iter().filter_map(|id| log?.get(id)), reply, write_item).map(drop)
    }
}

fn number(text: &[u8], name: &str, command: &str) -> Result<i64> {
    parse_integer(text)
        .ok_or_else(|| Error::text(format!("ERR Invalid {name} argument for {command}")))
}

pub(super) fn xclaim(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    require_group(db, args)?;
    let (min_idle, now) = (number(&args[4], "min-idle-time", "XCLAIM")?, db.now());
    let wanted = Vec::from_iter(args.rest(5).map_while(|text| ids::id(text).ok()));
    let options = ClaimOptions::parse(args.rest(5 + wanted.len()), now)?;
    let receipt = options.recipient(args, now).receive(db, |handover| {
        let cursor = &mut handover.group.cursor;
        cursor.last_id = cursor.last_id.max(options.last_id);
        for id in wanted {
            if !handover.drop_if_gone(id)
                && handover.group.delivery(id).map_or(options.forces, |it| it.idle(now) >= min_idle)
            {
                handover.give(id);
            }
        }
    })?;
    options.write(db, args.key(), receipt.given, reply)
}

pub(super) fn xautoclaim(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (min_idle, start) =
        (number(&args[4], "min-idle-time", "XAUTOCLAIM")?, ids::start(&args[5])?);
    let (mut options, mut wanted, mut words) = (ClaimOptions::default(), 100, args.rest(6));
    while let Some(option) = words.next() {
        match Keyword::new(option).get() {
            b"justid" => options.only_ids = true,
            b"count" => {
                let count = parse_integer(words.next().ok_or(Error::SYNTAX)?);
                let count = count.filter(|count| (1..=MAX_WANTED).contains(count));
                wanted = count.ok_or(Error::Fixed("ERR COUNT must be > 0"))? as usize;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    require_group(db, args)?;
    let (now, mut next) = (db.now(), None);
    let receipt = options.recipient(args, now).receive(db, |handover| {
        next = handover.group.pending(start).next();
        for _ in 0..wanted * EFFORT {
            let Some((id, delivery)) = next.filter(|_| wanted > 0) else { break };
            if handover.drop_if_gone(id) {
                wanted -= 1;
            } else if delivery.idle(now) >= min_idle {
                handover.give(id);
                wanted -= 1;
            }
            next = id.next().and_then(|id| handover.group.pending(id).next());
        }
    })?;
    reply.array(3);
    write_id(next.map_or(Id::MIN, |(id, _)| id), reply);
    options.write(db, args.key(), receipt.given, reply)?;
    write_all(receipt.dropped.into_iter(), reply, write_id).map(drop)
}
