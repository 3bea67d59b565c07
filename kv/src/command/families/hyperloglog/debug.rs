//! `PFDEBUG` and `PFSELFTEST`.

use rdma_kv_store::Db;

use super::mark::{Mark, REGISTERS};
use super::sketch::{Form, Sketch};
use super::sparse::{self, Run};
use super::{DAMAGED, replace};
use crate::buffer::Reply;
use crate::command::args::Keyword;
use crate::command::{Args, Error, Result, Session};

pub(super) fn pfdebug(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (subcommand, key) = (Keyword::new(&args[1]), args.key());
    if subcommand.get() == b"simd" {
        return simd(key.bytes, reply);
    }
    let bytes = db.get_bytes(key)?.ok_or(Error::Fixed("ERR The specified key does not exist"))?;
    let mut sketch = Sketch::parse(bytes)?;
    let form = sketch.form();
    match (subcommand.get(), form) {
        (b"encoding", Form::Sparse) => reply.simple("sparse"),
        (b"encoding", Form::Dense) => reply.simple("dense"),
        (b"decode", Form::Dense) => return Err(Error::Fixed("ERR HLL encoding is not sparse")),
        (b"decode", Form::Sparse) if sketch.is_overlong() => return Err(DAMAGED),
        (b"decode", Form::Sparse) => {
            reply.text(&Vec::from_iter(sparse::runs(sketch.body()).map(describe)).join(" "));
        }
        (b"todense", _) => reply.integer((form == Form::Sparse).into()),
        (b"getreg", _) => {
            reply.array(REGISTERS);
            sketch.registers()?.into_iter().for_each(|rank| reply.integer(rank.into()));
        }
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", &args[1], "'")),
    }
    if form == Form::Sparse && matches!(subcommand.get(), b"todense" | b"getreg") {
        sketch.make_dense()?;
        let bytes = sketch.into_bytes();
        replace(db, key, &bytes);
    }
    Ok(())
}

/// Valkey switches between two ways of merging. There is only the portable one here.
fn simd(switch: &[u8], reply: &mut Reply) -> Result {
    if !matches!(Keyword::new(switch).get(), b"on" | b"off") {
        return Err(Error::Fixed("ERR Argument must be ON or OFF"));
    }
    reply.simple("disabled");
    Ok(())
}

fn describe(Run { rank, len, is_wide }: Run) -> String {
    match (rank, is_wide) {
        (0, false) => format!("z:{len}"),
        (0, true) => format!("Z:{len}"),
        _ => format!("v:{rank},{len}"),
    }
}

/// Gives the same elements to plain registers, to a dense sketch and to one that starts sparse.
pub(super) fn pfselftest(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    /// Six standard errors.
    const TOLERANCE: f64 = 0.05;

    let max_sparse = session.rules.config.store.max_sparse_hll;
    let (mut registers, mut sketches) = ([0; REGISTERS], [Sketch::empty(), Sketch::empty()]);
    sketches[0].make_dense()?;
    let mut added = 0_i64;
    for goal in [1, 10, 100, 1_000, 10_000, 100_000] {
        for mark in (added..goal).map(|element| Mark::of(&element.to_le_bytes())) {
            registers[mark.register] = mark.rank.max(registers[mark.register]);
            sketches.iter_mut().try_for_each(|sketch| sketch.raise(mark, max_sparse))?;
        }
        added = goal;
        for sketch in &sketches {
            let (form, count) = (sketch.form(), sketch.histogram()?.estimate());
            if sketch.registers()? != registers {
                return Err(Error::text(format!(
                    "TESTFAILED wrong registers in the {form:?} form"
                )));
            }
            if count.abs_diff(added) as f64 > TOLERANCE * added as f64 {
                return Err(Error::text(format!("TESTFAILED {added} elements count as {count}")));
            }
        }
    }
    reply.ok();
    Ok(())
}
