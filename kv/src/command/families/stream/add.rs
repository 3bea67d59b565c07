//! `XADD` and `XSETID`, which move a stream's last ID.

use rdma_kv_store::collections::stream::{Changed, Id, Stream, Tally, Trim};
use rdma_kv_store::{Db, Events, Timestamp};

use super::ids::{self, Wanted};
use super::replies::write_id;
use super::trim::TrimOptions;
use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Error, Result};

/// The most bytes of names and values in one entry, as in Valkey.
const MAX_ENTRY: usize = 1 << 30;

const TOO_LOW: Error = Error::Fixed(
    "ERR The ID specified in XADD is equal or smaller than the target stream top item",
);

struct Addition {
    wanted: Wanted,
    trim: Option<Trim>,
    creates: bool,
    /// The position of the first field's name.
    fields: usize,
}

impl Addition {
    fn parse(db: &Db<'_>, args: Args<'_>) -> Result<Self> {
        let (mut options, mut creates, mut at) = (TrimOptions::default(), true, 2);
        // No ID starts with a letter.
        while args.get(at).and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic) {
            match options.take(args, at)? {
                Some(next) => at = next,
                None if args[at].eq_ignore_ascii_case(b"nomkstream") => {
                    (creates, at) = (false, at + 1)
                }
                None => break,
            }
        }
        let (wanted, trim) = (args.get(at).map(Wanted::parse).transpose()?, options.finish(db)?);
        let words = args.len().saturating_sub(at + 1);
        match wanted.filter(|_| words > 0 && words.is_multiple_of(2)).ok_or(Error::ARITY)? {
            Wanted::Exactly(Id::MIN) => {
                Err(Error::Fixed("ERR The ID specified in XADD must be greater than 0-0"))
            }
            wanted => Ok(Self { wanted, trim, creates, fields: at + 1 }),
        }
    }
}

pub(super) fn xadd(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let Addition { wanted, trim, creates, fields } = Addition::parse(db, args)?;
    let (key, fields, limits) = (args.key(), args.rest(fields), &db.tuning.limits);
    let now = if let Wanted::Any = wanted { db.now() } else { Timestamp(0) };
    // Gives the ID, and the length that a trim has left.
    let add = |stream: &mut Stream| {
        let id = choose(wanted, stream.log().tally().last_id, now)?;
        if fields.clone().map(<[u8]>::len).sum::<usize>() > MAX_ENTRY {
            return Err(Error::Fixed("ERR Elements are too large to be stored"));
        }
        let log = stream.log_mut();
        log.push(id, fields.clone(), limits).or(Err(TOO_LOW))?;
        let is_trimmed = trim.is_some_and(|trim| log.trim(trim) > 0);
        Ok((id, is_trimmed.then_some(log.len())))
    };
    let (id, left) = match db.edit_stream(key, |it| add(it).map(|it| (it, Changed::Entries)))? {
        Some(added) => {
            db.notify(Events::STREAM, "xadd", key.bytes);
            added
        }
        None if creates => {
            let mut stream = Stream::default();
            let added = add(&mut stream)?;
            db.store(key, stream, "xadd");
            added
        }
        None => {
            reply.null();
            return Ok(());
        }
    };
    if left.is_some() {
        db.notify(Events::STREAM, "xtrim", key.bytes);
    }
    // A replica has its own clock, and its nodes may end elsewhere.
    let is_settled = matches!((wanted, trim), (Wanted::Exactly(_), None | Some(Trim::Exactly(_))));
    if db.is_journaled() && !is_settled {
        record(db, key.bytes, id, left, fields);
    }
    write_id(id, reply);
    Ok(())
}

fn choose(wanted: Wanted, last: Id, now: Timestamp) -> Result<Id> {
    let next = last.next().ok_or(Error::Fixed(
        "ERR The stream has exhausted the last possible ID, unable to add more items",
    ))?;
    let first_of = |millis| Id { millis, sequence: 0 };
    match wanted {
        Wanted::Any => Ok(next.max(first_of(now.0.max(0).cast_unsigned()))),
        Wanted::Within(millis) if millis >= next.millis => Ok(next.max(first_of(millis))),
        Wanted::Exactly(id) if id >= next => Ok(id),
        _ => Err(TOO_LOW),
    }
}

fn record<'a>(
    db: &mut Db<'_>,
    key: &[u8],
    id: Id,
    left: Option<usize>,
    fields: impl ExactSizeIterator<Item = &'a [u8]>,
) {
    let (id, mut digits) = (id.text(), itoa::Buffer::new());
    let mut words = Vec::with_capacity(6 + fields.len());
    words.extend([b"XADD", key]);
    if let Some(len) = left {
        words.extend([b"MAXLEN", &b"="[..], digits.format(len).as_bytes()]);
    }
    words.push(&id);
    fields.for_each(|word| words.push(word));
    db.record(&words);
}

pub(super) fn xsetid(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (last_id, mut added, mut max_deleted) = (ids::id(&args[2])?, None, Id::MIN);
    let too_low =
        |than| Error::text(format!("ERR The ID specified in XSETID is smaller than {than}"));
    let mut options = args.rest(3);
    while let Some(option) = options.next() {
        match (Keyword::new(option).get(), options.next()) {
            (b"entriesadded", Some(count)) => {
                let count = u64::try_from(integer(count)?);
                added = Some(count.or(Err(Error::Fixed("ERR entries_added must be positive")))?);
            }
            (b"maxdeletedid", Some(id)) => {
                max_deleted = ids::id(id)?;
                if last_id < max_deleted {
                    return Err(too_low("the provided max_deleted_entry_id"));
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let edited = db.edit_stream(args.key(), |stream| {
        let (log, old) = (stream.log(), stream.log().tally());
        if last_id < old.max_deleted {
            return Err(too_low("current max_deleted_entry_id"));
        }
        if added.is_some_and(|added| added < log.len() as u64)
            && log.last().is_some_and(|last| last.id <= last_id)
        {
            return Err(Error::Fixed(
                "ERR The entries_added specified in XSETID is smaller than the target stream length",
            ));
        }
        let max_deleted = if max_deleted == Id::MIN { old.max_deleted } else { max_deleted };
        let tally = Tally { last_id, added: added.unwrap_or(old.added), max_deleted };
        stream.log_mut().set_tally(tally).map_err(|_| too_low("the target stream top item"))?;
        Ok(((), Changed::Bookkeeping))
    })?;
    edited.ok_or(Error::NO_SUCH_KEY)?;
    db.notify(Events::STREAM, "xsetid", args.key().bytes);
    reply.ok();
    Ok(())
}
