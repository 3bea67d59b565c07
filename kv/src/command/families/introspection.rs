//! `COMMAND` and the `HELP` subcommands, which describe the table.

use super::tips;
use crate::buffer::Reply;
use crate::command::Flag::{self, Loading, Stale};
use crate::command::args::Keyword;
use crate::command::keys::{Access, Count, Options, Takes};
use crate::command::{Args, Command, Error, Family, Keys, Result, Row, Run, Session, table};
use crate::glob;

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: Some("connection"),
    commands: &[Command::new("command", -1, ALWAYS, Run::Session(info))
        .summary("Describes every command.")
        .subcommands(&[
            Command::new("command|count", 2, ALWAYS, Run::Session(count))
                .summary("Counts the commands."),
            Command::new("command|list", -2, ALWAYS, Run::Session(list))
                .summary("Names the commands, or those that pass FILTERBY."),
            Command::new("command|info", -2, ALWAYS, Run::Session(info))
                .summary("Gives the arity, flags and keys of the named commands, or of all."),
            Command::new("command|docs", -2, ALWAYS, Run::Session(docs))
                .summary("Gives the summary and group of the named commands, or of all."),
            Command::new("command|getkeys", -3, ALWAYS, Run::Session(getkeys))
                .summary("Picks the keys out of a command line."),
            Command::new("command|getkeysandflags", -3, ALWAYS, Run::Session(getkeysandflags))
                .summary("Picks the keys out of a command line, with what it may do to them."),
            help("command|help"),
        ])],
};

const ALWAYS: &[Flag] = &[Loading, Stale];

/// The row of a `HELP` subcommand, which lists its siblings.
pub(super) const fn help(name: &'static str) -> Command {
    Command::new(name, 2, ALWAYS, Run::Session(list_subcommands)).summary("Lists the subcommands.")
}

fn list_subcommands(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let parent = table::find(&args[0]).ok_or(Error::SYNTAX)?;
    let name = parent.name.to_ascii_uppercase();
    reply.array(1 + 2 * parent.subcommands.len());
    reply.simple(format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for command in parent.subcommands {
        reply.simple(command.word().to_ascii_uppercase());
        reply.simple(format!("    {}", command.summary));
    }
    Ok(())
}

/// The rows with the names that follow the subcommand, or with no names every command.
fn requested(args: Args<'_>) -> Result<Vec<Option<&'static Row>>> {
    args.require_short()?;
    if args.len() <= 2 {
        return Ok(table::commands().map(Some).collect());
    }
    let named =
        |name: &[u8]| table::rows().iter().find(|it| name.eq_ignore_ascii_case(it.name.as_bytes()));
    Ok(args.rest(2).map(named).collect())
}

fn count(_: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(table::commands().count());
    Ok(())
}

fn list(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    args.require_short()?;
    let mut rows: Vec<_> = table::rows().iter().collect();
    if args.len() == 5 && Keyword::new(&args[2]).get() == b"filterby" {
        let wanted = args[4].to_ascii_lowercase();
        match Keyword::new(&args[3]).get() {
            b"module" => rows.clear(),
            b"aclcat" => {
                rows.retain(|&row| row.demand.categories().any(|it| it.as_bytes() == wanted))
            }
            b"pattern" => rows.retain(|it| glob::matches(&wanted, it.name.as_bytes())),
            _ => return Err(Error::SYNTAX),
        }
    } else if args.len() != 2 {
        return Err(Error::SYNTAX);
    }
    reply.array(rows.len());
    rows.iter().for_each(|command| reply.text(command.name));
    Ok(())
}

fn info(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let rows = requested(args)?;
    reply.array(rows.len());
    for row in rows {
        match row {
            Some(row) => write_info(row, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn write_info(command: &Row, reply: &mut Reply) {
    let keys = command.keys().or(command.named.as_ref());
    let specs: Vec<_> = keys.into_iter().flat_map(key_specs).collect();
    let optional: Vec<_> =
        keys.and_then(|it| it.options).into_iter().flat_map(option_specs).collect();
    let fixed = || specs.iter().filter(|it| !matches!(it.count, Count::Announced | Count::Streams));
    let movable =
        fixed().count() < specs.len() + optional.len() || matches!(command.run, Run::Anywhere(..));

    reply.array(10);
    reply.text(command.name);
    reply.integer(command.arity.into());
    write_set(flag_names(command).chain(movable.then_some("movablekeys")), reply);
    let range = fixed().next().zip(fixed().next_back()).map_or([0; 3], |(head, tail)| {
        let last = last_key(tail);
        [
            head.first as i64,
            if last < 0 { last } else { tail.first as i64 + last },
            tail.step as i64,
        ]
    });
    range.into_iter().for_each(|number| reply.integer(number));
    write_set(command.demand.categories().map(|category| format!("@{category}")), reply);
    let tips = tips::of(command.name);
    reply.set(tips.clone().count());
    tips.for_each(|tip| reply.text(tip));
    reply.set(specs.len() + optional.len());
    specs.iter().for_each(|keys| write_key_spec(keys, reply));
    optional.iter().for_each(|spec| spec.write(reply));
    reply.array(command.children().len());
    command.children().iter().for_each(|it| write_info(it, reply));
}

/// With the destination as one of its own.
fn key_specs(keys: &Keys) -> impl Iterator<Item = Keys> {
    keys.destination
        .map(|(position, access)| Keys::one(access).from(position))
        .into_iter()
        .chain([*keys])
}

/// Counted from the first key, or if negative from the end.
fn last_key(keys: &Keys) -> i64 {
    match keys.count {
        Count::Exactly(count) => ((count - 1) * keys.step) as i64,
        Count::AllBut(rest) => -1 - rest as i64,
        Count::Announced | Count::Streams => -1,
    }
}

fn write_key_spec(keys: &Keys, reply: &mut Reply) {
    let step = ("keystep", keys.step as i64);
    let (start, kind, spec) = match keys.count {
        Count::Announced => (keys.first - 1, "keynum", [("keynumidx", 0), ("firstkey", 1), step]),
        Count::Streams => {
            let (start, flags) = (keys.first as i64, keys.access.into());
            return KeywordSpec { keyword: "STREAMS", start, flags, last: -1, limit: 2 }
                .write(reply);
        }
        _ => (keys.first, "range", [("lastkey", last_key(keys)), step, ("limit", 0)]),
    };
    reply.map(3);
    write_set(keys.access.iter(), reply.field("flags"));
    write_search("index", &[("index", start as i64)], reply.field("begin_search"));
    write_search(kind, &spec, reply.field("find_keys"));
}

/// A key specification that begins at a keyword.
struct KeywordSpec {
    keyword: &'static str,
    /// Where the search for it starts. If negative, it goes backwards from the end.
    start: i64,
    flags: Vec<&'static str>,
    last: i64,
    /// If not 0, one in so many of the remaining arguments are keys.
    limit: i64,
}

fn option_specs(options: &Options) -> impl Iterator<Item = KeywordSpec> {
    options.keywords.iter().filter_map(|&(keyword, takes)| {
        let (access, caveat, start, last) = match takes {
            Takes::Operands(_) => return None,
            Takes::Key(access) => (access, "variable_flags", options.first as i64, 0),
            Takes::Rest(access) => (access, "incomplete", -2, -1),
        };
        Some(KeywordSpec { keyword, start, flags: [access, &[caveat]].concat(), last, limit: 0 })
    })
}

impl KeywordSpec {
    fn write(&self, reply: &mut Reply) {
        reply.map(3);
        write_set(self.flags.iter(), reply.field("flags"));
        reply.field("begin_search").map(2);
        reply.field("type").text("keyword");
        reply.field("spec").map(2);
        reply.field("keyword").text(self.keyword);
        reply.field("startfrom").integer(self.start);
        let range = [("lastkey", self.last), ("keystep", 1), ("limit", self.limit)];
        write_search("range", &range, reply.field("find_keys"));
    }
}

fn write_search(kind: &str, spec: &[(&str, i64)], reply: &mut Reply) {
    reply.map(2);
    reply.field("type").text(kind);
    reply.field("spec").map(spec.len());
    spec.iter().for_each(|&(name, value)| reply.field(name).integer(value));
}

fn write_set(names: impl Iterator<Item: AsRef<[u8]>> + Clone, reply: &mut Reply) {
    reply.set(names.clone().count());
    names.for_each(|name| reply.simple(name));
}

pub(super) fn flag_names(command: &Command) -> impl Iterator<Item = &'static str> + Clone {
    command.flags.iter().filter_map(|&flag| flag_name(flag))
}

fn flag_name(flag: Flag) -> Option<&'static str> {
    Some(match flag {
        Flag::Write => "write",
        Flag::ReadOnly => "readonly",
        Flag::DenyOom => "denyoom",
        Flag::Admin => "admin",
        Flag::NoScript => "noscript",
        Flag::Loading => "loading",
        Flag::Stale => "stale",
        Flag::Fast => "fast",
        Flag::NoAuth => "no_auth",
        Flag::AllowBusy => "allow_busy",
        Flag::PubSub => "pubsub",
        Flag::Blocking => "blocking",
        Flag::SkipMonitor => "skip_monitor",
        Flag::SkipLog => "skip_commandlog",
        Flag::NoMandatoryKeys => "no_mandatory_keys",
        Flag::NoAsyncLoading => "no_async_loading",
        Flag::NoMulti => "no_multi",
        Flag::Asking => "asking",
        Flag::Dangerous
        | Flag::MayReplicate
        | Flag::Brief
        | Flag::Fetches
        | Flag::Unqueued
        | Flag::Subscribed
        | Flag::Alone
        | Flag::Wipes
        | Flag::Protected
        | Flag::Clustered
        | Flag::Patches => return None,
    })
}

fn docs(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    write_docs(requested(args)?.into_iter().flatten().collect(), reply);
    Ok(())
}

fn write_docs(rows: Vec<&Row>, reply: &mut Reply) {
    reply.map(rows.len());
    for command in rows {
        reply.field(command.name).map(if command.subcommands.is_empty() { 2 } else { 3 });
        reply.field("summary").text(command.summary);
        reply.field("group").text(command.family.group);
        if !command.subcommands.is_empty() {
            write_docs(command.children().iter().collect(), reply.field("subcommands"));
        }
    }
}

fn getkeys(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    write_keys(args, reply, |key, _, reply| reply.bulk(key))
}

fn getkeysandflags(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    write_keys(args, reply, |key, access, reply| {
        reply.array(2);
        reply.bulk(key);
        write_set(access.iter(), reply);
    })
}

fn write_keys(args: Args<'_>, reply: &mut Reply, write: fn(&[u8], Access, &mut Reply)) -> Result {
    let request = args.skip(2);
    let command = table::resolve(request).ok_or(Error::Fixed("ERR Invalid command specified"))?;
    let keys =
        command.declared_keys().ok_or(Error::Fixed("ERR The command has no key arguments"))?;
    if !command.accepts(request.len()) {
        return Err(Error::Fixed("ERR Invalid number of arguments specified for command"));
    }
    let named = command.named_keys(request);
    if named.len() == keys.destination.iter().len() && !command.has(Flag::NoMandatoryKeys) {
        return Err(Error::Fixed("ERR Invalid arguments specified for command"));
    }
    reply.array(named.len());
    for (position, access) in named {
        write(&request[position], access, reply);
        reply.check_size()?;
    }
    Ok(())
}
