//! `SLOWLOG`.

use std::time::{Duration, SystemTime};

use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{self, Admin, Loading, Stale};
use crate::command::args::integer;
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::shared::SlowCommand;

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: None,
    commands: &[Command::new("slowlog", -2, &[], Run::Container)
        .summary("Works on the log of slow commands.")
        .subcommands(&[
            Command::new("slowlog|get", -2, ADMIN, Run::Session(get))
                .summary("Gives its newest entries."),
            Command::new("slowlog|len", 2, ADMIN, Run::Session(len)).summary("Counts its entries."),
            Command::new("slowlog|reset", 2, ADMIN, Run::Session(reset)).summary("Empties it."),
            help("slowlog|help"),
        ])],
};

const ADMIN: &[Flag] = &[Admin, Loading, Stale];

/// What an entry keeps of a command.
const MAX_WORDS: usize = 32;
const MAX_WORD: usize = 128;

#[cold]
pub(in crate::command) fn record(args: Args<'_>, session: &Session, duration: Duration) {
    let public = match args.command.name {
        "auth" => 1,
        "hello" => 2,
        "config|set" if args.iter().any(crate::config::settings::is_secret) => 2,
        _ => args.len(),
    };
    let word = |(position, word): (usize, &[u8])| match word.len().checked_sub(MAX_WORD) {
        _ if position == MAX_WORDS - 1 && args.len() > MAX_WORDS => {
            format!("... ({} more arguments)", args.len() - position).into()
        }
        _ if position >= public => b"(redacted)".into(),
        Some(more @ 1..) => {
            [&word[..MAX_WORD], format!("... ({more} more bytes)").as_bytes()].concat()
        }
        _ => word.into(),
    };
    let command = SlowCommand {
        time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        duration,
        words: args.iter().enumerate().take(MAX_WORDS).map(word).collect(),
        address: session.client().peer.address(),
        name: session.client().labels.lock().name.clone(),
    };
    session.server.slow_log.lock().push(command, session.rules.config.slowlog_len);
}

fn get(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        let advice = "'. Try SLOWLOG HELP.";
        return Err(Error::quoting(
            "ERR unknown subcommand or wrong number of arguments for '",
            &args[1],
            advice,
        ));
    }
    let count = args.get(2).map_or(Ok(10), integer).ok().filter(|&count| count >= -1);
    let count = count.ok_or(Error::Fixed("ERR count should be greater than or equal to -1"))?;
    let log = session.server.slow_log.lock();
    let entries = log.entries.iter().take(count.try_into().unwrap_or(usize::MAX));
    reply.array(entries.len());
    for (id, command) in entries {
        reply.array(6);
        reply.integer(*id);
        reply.integer(command.time.as_secs().cast_signed());
        reply.integer(command.duration.as_micros() as i64);
        reply.array(command.words.len());
        command.words.iter().for_each(|word| reply.bulk(word));
        reply.text(&command.address);
        reply.text(&command.name);
    }
    Ok(())
}

fn len(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(session.server.slow_log.lock().entries.len());
    Ok(())
}

fn reset(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.server.slow_log.lock().entries.clear();
    reply.ok();
    Ok(())
}
