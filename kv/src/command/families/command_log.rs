//! `COMMANDLOG`, and `SLOWLOG`, which is an older way to one of its logs.

use parking_lot::MutexGuard;

use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{self, Admin, Loading, Stale};
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::config::Log;
use crate::shared::CommandLog;

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "server", category: None, commands: &[
    Command::new("commandlog", -2, &[], Run::Container)
        .summary("Works on the logs of slow commands, large requests and large replies.").subcommands(&[
        Command::new("commandlog|get", 4, ADMIN, Run::Session(get)).summary("Gives a log's newest entries."),
        Command::new("commandlog|len", 3, ADMIN, Run::Session(len)).summary("Counts a log's entries."),
        Command::new("commandlog|reset", 3, ADMIN, Run::Session(reset)).summary("Empties a log."),
        help("commandlog|help"),
    ]),
    Command::new("slowlog", -2, &[], Run::Container).summary("Works on the log of slow commands.").subcommands(&[
        Command::new("slowlog|get", -2, ADMIN, Run::Session(get_slow)).summary("Gives its newest entries."),
        Command::new("slowlog|len", 2, ADMIN, Run::Session(len)).summary("Counts its entries."),
        Command::new("slowlog|reset", 2, ADMIN, Run::Session(reset)).summary("Empties it."),
        help("slowlog|help"),
    ]),
]};

const ADMIN: &[Flag] = &[Admin, Loading, Stale];

/// The log with this name, or with none the slow one.
fn log<'a>(session: &'a Session, name: Option<&[u8]>) -> Result<MutexGuard<'a, CommandLog>> {
    let log = match Keyword::new(name.unwrap_or(b"slow")).get() {
        b"slow" => Log::Slow,
        b"large-request" => Log::LargeRequest,
        b"large-reply" => Log::LargeReply,
        _ => {
            return Err(Error::Fixed(
                "ERR type should be one of the following: slow, large-request, large-reply",
            ));
        }
    };
    Ok(session.server.command_logs[log as usize].lock())
}

fn get_slow(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::misuse(args));
    }
    get(session, args, reply)
}

fn get(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = args.get(2).map_or(Ok(10), integer).ok().filter(|&count| count >= -1);
    let count = count.ok_or(Error::Fixed("ERR count should be greater than or equal to -1"))?;
    let log = log(session, args.get(3))?;
    let entries = log.entries.iter().take(count.try_into().unwrap_or(usize::MAX));
    reply.array(entries.len());
    for (id, command) in entries {
        reply.array(6);
        reply.integer(*id);
        reply.integer(command.time.as_secs().cast_signed());
        reply.integer(command.measure.cast_signed());
        reply.array(command.words.len());
        command.words.iter().for_each(|word| reply.bulk(word));
        reply.text(&command.address);
        reply.text(&command.name);
        reply.check_size()?;
    }
    Ok(())
}

fn len(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(log(session, args.get(2))?.entries.len());
    Ok(())
}

fn reset(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    log(session, args.get(2))?.entries.clear();
    reply.ok();
    Ok(())
}
