//! `MEMORY`.

mod report;

use rdma_kv_protocol::resp::Value;
use rdma_kv_runtime::spawn_on_all;
use rdma_kv_store::Db;

use super::introspection::help;
use super::keyspace::inspect;
use crate::buffer::Reply;
use crate::command::Flag::{Loading, ReadOnly};
use crate::command::args::{Keyword, integer};
use crate::command::keys::INSPECT;
use crate::command::{Args, Command, Error, Family, Keys, Result, Run, Session};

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
            Command::new("memory|stats", 2, &[], Run::Session(report::stats))
                .summary("Tells what the memory is used for."),
            Command::new("memory|doctor", 2, &[], Run::Session(report::doctor))
                .summary("Says in words whether anything about it looks wrong."),
            Command::new("memory|purge", 2, &[Loading], Run::Session(purge))
                .summary("Has the allocator give the memory that is free back to the system."),
            Command::new("memory|malloc-stats", 2, &[Loading], Run::Session(allocator_stats))
                .summary("Says that the allocator keeps no statistics."),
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

fn allocator_stats(_: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.verbatim(*b"txt", b"Stats not supported for the current allocator");
    Ok(())
}

fn purge(session: &mut Session, _: Args<'_>, _: &mut Reply) -> Result {
    // Each thread has a heap of its own.
    let purged = spawn_on_all(|| async { collect() });
    session.defer(async {
        futures::future::join_all(purged).await;
        Ok(Value::Simple("OK".into()))
    });
    Ok(())
}

/// In a program with another allocator, it finds nothing to give back.
#[allow(unsafe_code)]
fn collect() {
    // SAFETY: it takes no pointer, and may be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
