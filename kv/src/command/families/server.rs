//! `MONITOR`, `MODULE` and `LOLWUT`.

use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{Admin, Fast, Loading, NoScript, ReadOnly, Stale};
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::shared::Monitoring;

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "server", category: None, commands: &[
    Command::new("monitor", 1, &[Admin, NoScript, Loading, Stale], Run::Session(monitor))
        .summary("Shows this connection every command that runs, until RESET."),
    Command::new("module", -2, &[], Run::Container).summary("Reports on modules.").subcommands(&[
        Command::new("module|list", 2, &[Admin, NoScript], Run::Session(modules))
            .summary("Gives an empty list, since this server loads none."),
        help("module|help"),
    ]),
    Command::new("lolwut", -1, &[ReadOnly, Fast], Run::Session(lolwut))
        .summary("Draws a maze, and tells the version."),
]};

fn monitor(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    if session.flow.is_nested {
        return Err(Error::Fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    // As in Valkey, a second one is not answered.
    if session.monitoring.is_none() {
        let (rulebook, client) = (session.server.rulebook.clone(), session.client().clone());
        session.monitoring = Some(Monitoring::start(rulebook, client));
        reply.ok();
    }
    Ok(())
}

fn modules(_: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(0);
    Ok(())
}

fn lolwut(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    const ROWS: usize = 10;
    const COLUMNS: usize = 60;
    let mut random = match (args.get(1).map(Keyword::new), args.get(2)) {
        (Some(word), Some(version)) if word.get() == b"version" => {
            fastrand::Rng::with_seed(integer(version)?.cast_unsigned())
        }
        _ => fastrand::Rng::new(),
    };
    let mut text = String::new();
    for _ in 0..ROWS {
        text.extend((0..COLUMNS).map(|_| if random.bool() { '/' } else { '\\' }).chain(['\n']));
    }
    let (name, version) = session.rules.config.product();
    text += &format!("rdma-kv {}, as {name} ver. {version}\n", crate::VERSION);
    reply.verbatim(*b"txt", text.as_bytes());
    Ok(())
}
