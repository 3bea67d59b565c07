//! HyperLogLog: strings that estimate how many distinct elements they have been given.
//!
//! Such a string is a [`Sketch`]. Clients move sketches between servers with `GET` and `SET`, so the
//! same commands have to leave the same bytes as in Valkey.

mod debug;
mod dense;
mod estimate;
mod mark;
#[cfg(test)]
mod properties;
mod sketch;
mod sparse;

use std::mem;

use rdma_kv_store::{Db, Events, Expiry, Key};

use self::debug::{pfdebug, pfselftest};
use self::estimate::Histogram;
use self::mark::{Mark, REGISTERS};
use self::sketch::{Form, Sketch};
use crate::buffer::Reply;
use crate::command::Flag::{Admin, DenyOom, Fast, MayReplicate, ReadOnly, Write};
use crate::command::keys::{Access, EXTEND, READ};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "hyperloglog", category: Some("hyperloglog"), commands: &[
    Command::new("pfadd", -2, &[Write, DenyOom, Fast], Run::Keys(Keys::one(EXTEND), pfadd))
        .summary("Adds elements to a HyperLogLog."),
    Command::new("pfcount", -2, &[ReadOnly, MayReplicate], Run::Keys(Keys::all(REWRITE), pfcount))
        .summary("Estimates how many distinct elements some HyperLogLogs have been given."),
    Command::new("pfmerge", -2, &[Write, DenyOom], Run::Keys(MERGING, pfmerge))
        .summary("Adds to a HyperLogLog all that some others have been given."),
    Command::new("pfdebug", 3, &[Write, DenyOom, Admin], Run::Keys(Keys::one(REWRITE).from(2), pfdebug))
        .summary("Shows a HyperLogLog's form, runs or registers, or makes it dense."),
    Command::new("pfselftest", 1, &[Admin], Run::Session(pfselftest))
        .summary("Checks that the two forms of a HyperLogLog agree, and estimate well."),
]};

/// The string may change, but not what it stands for.
const REWRITE: Access = &["RW", "access"];
const MERGING: Keys = Keys::all(READ).from(2).after(1, &["RW", "access", "insert"]);

const DAMAGED: Error = Error::Fixed("INVALIDOBJ Corrupted HLL object detected");

fn pfadd(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, mut marks) = (args.key(), args.rest(2).map(Mark::of));
    let (max_sparse, replays) = (db.tuning.max_sparse_hll, db.replays);
    let has_changed = match db.get_bytes(key)?.map(Sketch::parse).transpose()? {
        Some(sketch) if sketch.form() == Form::Dense => {
            // Once a sketch is dense, few elements change it.
            let first = marks.find(|mark| dense::get(sketch.body(), mark.register) < mark.rank);
            if let Some(first) = first {
                patch(db, key, |bytes| sketch::raise_dense(bytes, marks.chain([first])))?;
            }
            first.is_some()
        }
        // A primary may have found the part that it needed intact.
        Some(sketch) if sketch.is_overlong() && !replays => return Err(DAMAGED),
        old => {
            let mut sketch = old.unwrap_or_else(Sketch::empty);
            marks.try_for_each(|mark| sketch.raise(mark, max_sparse))?;
            let form = sketch.form();
            let changed = sketch.into_changed();
            if let Some(bytes) = &changed {
                replace(db, key, bytes);
                if form == Form::Dense {
                    record_bytes(db, key, bytes);
                }
            }
            changed.is_some()
        }
    };
    if has_changed {
        db.notify(Events::STRING, "pfadd", key.bytes);
    }
    reply.integer(has_changed.into());
    Ok(())
}

fn pfcount(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(match args.keys().len() {
        1 => count(db, args.key())?,
        _ => Histogram::of_registers(&Union::read(db, args)?.registers).estimate(),
    });
    Ok(())
}

/// Leaves the count in the sketch for next time, which watchers and replicas see as a write.
///
/// It needs no locks for blocked clients, since none of them can be served by a string.
fn count(db: &mut Db<'_>, key: Key<'_>) -> Result<i64> {
    let Some(text) = db.read_text(key)? else { return Ok(0) };
    let sketch = Sketch::parse(text.bytes)?;
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.histogram()?.estimate();
    // A replica's bytes change only when its primary's do.
    if db.replays || !db.tuning.frozen {
        patch(db, key, |bytes| sketch::cache_count(bytes, count))?;
    }
    Ok(count)
}

fn pfmerge(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, union) = (args.key(), Union::read(db, args)?);
    let old = db.view(key).map(|entry| Sketch::parse(entry.text()?.bytes)).transpose()?;
    let mut sketch = old.unwrap_or_else(Sketch::empty);
    match union.form {
        Form::Dense => sketch.assign(&union.registers),
        Form::Sparse => Mark::all_in(&union.registers)
            .try_for_each(|mark| sketch.raise(mark, db.tuning.max_sparse_hll))?,
    }
    let mut bytes = sketch.into_bytes();
    sketch::forget_count(&mut bytes);
    replace(db, key, &bytes);
    if union.form == Form::Sparse {
        record_bytes(db, key, &bytes);
    }
    db.notify(Events::STRING, "pfadd", key.bytes);
    reply.ok();
    Ok(())
}

/// The sketches at all of a command's keys, as one.
struct Union {
    registers: [u8; REGISTERS],
    /// Dense if any of them is.
    form: Form,
}

impl Union {
    fn read(db: &mut Db<'_>, args: Args<'_>) -> Result<Self> {
        let mut union = Self { registers: [0; REGISTERS], form: Form::Sparse };
        for key in args.keys() {
            let Some(text) = db.read_text(key)? else { continue };
            let sketch = Sketch::parse(text.bytes)?;
            sketch.merge_into(&mut union.registers)?;
            union.form = union.form.max(sketch.form());
        }
        Ok(union)
    }
}

/// Changes in place a sketch that has been looked up.
fn patch(db: &mut Db<'_>, key: Key<'_>, change: impl FnOnce(&mut [u8])) -> Result {
    let edit = |bytes: &mut [u8]| {
        change(bytes);
        true
    };
    untouched(db, |db| db.edit_text(key, 0, edit))?;
    Ok(())
}

/// Stores a sketch at a key that has been looked up.
fn replace(db: &mut Db<'_>, key: Key<'_>, bytes: &[u8]) {
    untouched(db, |db| db.set(key, bytes, Expiry::Keep));
}

/// A command is one use of its key, however often it looks it up.
fn untouched<R>(db: &mut Db<'_>, work: impl FnOnce(&mut Db<'_>) -> R) -> R {
    let touches = mem::replace(&mut db.touches, false);
    let outcome = work(db);
    db.touches = touches;
    outcome
}

/// For a result whose form has followed from `hll-sparse-max-bytes`, which a replica may set otherwise.
fn record_bytes(db: &mut Db<'_>, key: Key<'_>, bytes: &[u8]) {
    db.record(&[b"SET", key.bytes, bytes, b"KEEPTTL"]);
}
