//! Direct transfer: values that go between the store and a client's own registered memory.

use rdma_kv_protocol::internal::{BATCHES, DIRECT_TRANSFER};
use rdma_kv_runtime::fabric::Remote;
use rdma_kv_store::{Blob, Db, Expiry};

use super::set_options::{Dialect, SetOptions};
use super::string::write;
use crate::buffer::Reply;
use crate::command::Flag::{DenyOom, Fetches, NoMulti, NoScript, ReadOnly, Write};
use crate::command::args::key_count;
use crate::command::keys::{Count, READ, REPLACE};
use crate::command::{Args, Command, Error, Family, Hold, Keys, Result, Run, Session};

pub(super) static FAMILY: Family = Family {
    group: "direct transfer",
    category: Some("string"),
    commands: &[
        Command::new(
            "getinto",
            -5,
            &[ReadOnly, NoScript],
            Run::Keys(Keys { step: STEP, ..Keys::all(READ) }, getinto),
        )
        .summary("Writes strings into the client's memory. Not in Valkey."),
        Command::new(
            "setfrom",
            -5,
            &[Write, DenyOom, NoScript, NoMulti, Fetches],
            Run::Keys(Keys { step: STEP, ..Keys::all(REPLACE) }, setfrom),
        )
        .summary("Sets strings to what it reads from the client's memory. Not in Valkey."),
        Command::new("getintov", -4, &[ReadOnly, NoScript], Run::Keys(Keys::announced_at(1, READ), getinto))
            .summary("As GETINTO, with several ranges for each key. Not in Valkey."),
        Command::new(
            "setfromv",
            -4,
            &[Write, DenyOom, NoScript, NoMulti, Fetches],
            Run::Keys(Keys::announced_at(1, REPLACE), setfromv),
        )
        .summary("As SETFROM, with several ranges for each key, a condition and a lifetime. Not in Valkey."),
    ],
};

/// In the plain form, each key is followed by an address, a length and a remote key.
const STEP: usize = 4;

/// The most keys in one command, and the most ranges for all of them.
const MAX_KEYS: usize = 16 << 10;
const MAX_RANGES: usize = 64 << 10;

/// What a command asks for, in either form.
struct Layout<'a> {
    /// For each key, the client's memory for its value.
    values: Vec<Vec<Remote>>,
    options: SetOptions<'a>,
}

impl<'a> Layout<'a> {
    fn parse(args: Args<'a>, reply: &Reply) -> Result<Self> {
        let is_scattered = args.command.keys().is_some_and(|keys| keys.count == Count::Announced);
        let needed = if is_scattered { DIRECT_TRANSFER | BATCHES } else { DIRECT_TRANSFER };
        if reply.features & needed != needed {
            return Err(Error::InCommand("ERR direct transfer has not been negotiated for"));
        }
        if args.keys().len() > MAX_KEYS || !(is_scattered || args.len() % STEP == 1) {
            return Err(Error::ARITY);
        }
        if is_scattered {
            return Self::parse_scattered(args);
        }
        let value = |at: usize| Ok(vec![remote(&mut args.rest(at + 1))?]);
        let values = (1..args.len()).step_by(STEP).map(value).collect::<Result<_>>()?;
        Ok(Self { values, options: SetOptions::default() })
    }

    /// After the keys comes, for each, a count and that many ranges.
    fn parse_scattered(args: Args<'a>) -> Result<Self> {
        let count = key_count(args.at(1))?;
        if args.keys().len() != count {
            return Err(Error::SYNTAX);
        }
        let (mut rest, mut room) = (args.rest(2 + count), MAX_RANGES as u64);
        let mut value = || {
            let count = number(&mut rest)?;
            room = room.checked_sub(count).ok_or(Error::InCommand("ERR over 65536 ranges for"))?;
            (0..count).map(|_| remote(&mut rest)).collect()
        };
        let values = (0..count).map(|_| value()).collect::<Result<_>>()?;
        if !args.command.has(Fetches) && rest.len() > 0 {
            return Err(Error::SYNTAX);
        }
        Ok(Self { values, options: SetOptions::parse(rest, Dialect::SetFrom)? })
    }
}

fn number<'a>(args: &mut impl Iterator<Item = &'a [u8]>) -> Result<u64> {
    let text = str::from_utf8(args.next().ok_or(Error::SYNTAX)?);
    text.ok().and_then(|text| text.parse().ok()).ok_or(Error::NOT_INTEGER)
}

fn remote<'a>(args: &mut impl Iterator<Item = &'a [u8]>) -> Result<Remote> {
    let (addr, len, key) = (number(args)?, number(args)?, number(args)?);
    let key = addr.checked_add(len).and(key.try_into().ok()).ok_or(Error::NOT_INTEGER)?;
    Ok(Remote { addr, len, key })
}

fn total<'a>(parts: impl IntoIterator<Item = &'a Remote>) -> u64 {
    parts.into_iter().fold(0, |total, part| total.saturating_add(part.len))
}

fn getinto(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let Layout { values, .. } = Layout::parse(args, reply)?;
    reply.array(values.len());
    for (key, parts) in args.keys().zip(&values) {
        match db.read_text(key).unwrap_or(None) {
            None => reply.null(),
            Some(text) if text.bytes.len() as u64 > total(parts) => {
                reply.error(format!("TOOSMALL {} bytes are needed", text.bytes.len()));
            }
            Some(text) => {
                reply.place(&text.blob.cloned().unwrap_or_else(|| Blob::new(text.bytes)), parts)
            }
        }
    }
    Ok(())
}

/// Checks a command that [fetches](Fetches), and has its connection read the values that it needs.
#[cold]
pub(in crate::command) fn ask_to_fetch(
    args: Args<'_>,
    session: &mut Session,
    reply: &Reply,
) -> Result {
    let Layout { mut values, options } = Layout::parse(args, reply)?;
    let config = &session.rules.config;
    if values.iter().any(|parts| total(parts) > config.store.max_string as u64) {
        return Err(Error::TOO_LONG);
    }
    if total(values.iter().flatten()) > config.query_buffer_limit as u64 {
        return Err(Error::Fixed("ERR the values together exceed client-query-buffer-limit"));
    }
    let mut db = session.store().open(&config.store, session.choices.db);
    options.expiry(&db)?;
    if options.condition.is_some() {
        for (key, parts) in args.keys().zip(&mut values) {
            db.lock_one(key.hash)?;
            if db.view(key).is_some() {
                parts.clear();
            }
        }
    }
    drop(db);
    session.preparation.wanted = values;
    Err(Error::Hold(Hold::Fetch))
}

fn setfrom(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    for (key, value) in args.keys().zip(db.incoming) {
        write(db, key, value, Expiry::Never);
    }
    reply.ok();
    Ok(())
}

fn setfromv(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let Layout { values, options } = Layout::parse(args, reply)?;
    let expiry = options.expiry(db)?.unwrap_or(Expiry::Never);
    reply.array(values.len());
    for ((key, parts), value) in args.keys().zip(&values).zip(db.incoming) {
        // The value of a key that existed was not read. That stands even if the key has gone since.
        let was_read = value.len() as u64 == total(parts);
        let is_set = options.condition.map_or(Ok(true), |it| it.holds(db.get(key)))? && was_read;
        if is_set {
            write(db, key, value, expiry);
        }
        reply.integer(is_set.into());
    }
    Ok(())
}
