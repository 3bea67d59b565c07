//! Direct transfer: values that go between the store and a client's own registered memory.

use rdma_kv_runtime::fabric::Remote;
use rdma_kv_store::{Blob, Db, Expiry};

use super::string::write;
use crate::buffer::Reply;
use crate::command::Flag::{DenyOom, Fetches, NoMulti, NoScript, ReadOnly, Write};
use crate::command::keys::{READ, REPLACE};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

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
    ],
};

/// Each key is followed by an address, a length and a remote key.
const STEP: usize = 4;

/// The most keys in one command.
const MAX_KEYS: usize = 16 << 10;

/// The client's memory for each key.
pub(in crate::command) fn remotes(args: Args<'_>, reply: &Reply) -> Result<Vec<Remote>> {
    if !reply.is_direct {
        return Err(Error::InCommand("ERR direct transfer has not been negotiated for"));
    }
    if args.len() % STEP != 1 || args.keys().len() > MAX_KEYS {
        return Err(Error::ARITY);
    }
    let remote = |at: usize| {
        let [addr, len, key] =
            [1, 2, 3].map(|n| str::from_utf8(args.at(at + n)).ok()?.parse::<u64>().ok());
        addr?.checked_add(len?)?;
        Some(Remote { addr: addr?, len: len?, key: key?.try_into().ok()? })
    };
    (1..args.len()).step_by(STEP).map(|at| remote(at).ok_or(Error::NOT_INTEGER)).collect()
}

fn getinto(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let remotes = remotes(args, reply)?;
    reply.array(remotes.len());
    for (key, to) in args.keys().zip(remotes) {
        match db.read_text(key).unwrap_or(None) {
            None => reply.null(),
            Some(text) if text.bytes.len() as u64 > to.len => {
                reply.error(format!("TOOSMALL {} bytes are needed", text.bytes.len()));
            }
            Some(text) => {
                reply.place(text.blob.cloned().unwrap_or_else(|| Blob::new(text.bytes)), to)
            }
        }
    }
    Ok(())
}

fn setfrom(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    for (key, value) in args.keys().zip(db.incoming) {
        write(db, key, value, Expiry::Never);
    }
    reply.ok();
    Ok(())
}
