//! `MEMORY`.

use rdma_kv_store::Db;

use super::introspection::help;
use super::keyspace::inspect;
use crate::buffer::Reply;
use crate::command::Flag::ReadOnly;
use crate::command::args::{Keyword, integer};
use crate::command::keys::INSPECT;
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: None,
    commands: &[Command::new("memory", -2, &[], Run::Container)
        .summary("Reports on memory.")
        .subcommands(&[
            Command::new(
                "memory|usage",
                -3,
                &[ReadOnly],
                Run::Keys(Keys::one(INSPECT).from(2), usage),
            )
            .summary("Tells the bytes that a key takes. It is exact, so SAMPLES has no effect."),
            help("memory|help"),
        ])],
};

/// A key's share of its table, at the usual load.
const SLOT_BYTES: usize = 20;

fn usage(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut options = args.rest(3);
    while let Some(option) = options.next() {
        let samples = options.next().filter(|_| Keyword::new(option).get() == b"samples");
        if integer(samples.ok_or(Error::SYNTAX)?)? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    inspect(db, args, reply, |_, entry, reply| {
        reply.count(entry.size() + SLOT_BYTES);
        Ok(())
    })
}
