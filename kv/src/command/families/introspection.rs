//! `COMMAND` and the `HELP` subcommands, which describe the table.

use std::iter;

use crate::command::Flag::{self, Loading, Stale};
use crate::command::args::Keyword;
use crate::command::keys::Count;
use crate::command::{Args, Command, Error, Family, Keys, Result, Run, Session, table};
use crate::connection::Reply;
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

/// A command or a subcommand, with its family.
type Row = (&'static Family, &'static Command);

fn rows() -> impl Iterator<Item = Row> {
    table::commands().flat_map(|(family, command)| {
        iter::once(command).chain(command.subcommands).map(move |command| (family, command))
    })
}

/// The rows with the names that follow the subcommand, or with no names every command.
fn requested(args: Args<'_>) -> Result<Vec<Option<Row>>> {
    args.require_short()?;
    if args.len() <= 2 {
        return Ok(table::commands().map(Some).collect());
    }
    let named = |name: &[u8]| rows().find(|(_, it)| name.eq_ignore_ascii_case(it.name.as_bytes()));
    Ok(args.rest(2).map(named).collect())
}

fn count(_: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(table::commands().count());
    Ok(())
}

fn list(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    args.require_short()?;
    let mut rows: Vec<_> = rows().collect();
    if args.len() == 5 && Keyword::new(&args[2]).get() == b"filterby" {
        let wanted = args[4].to_ascii_lowercase();
        match Keyword::new(&args[3]).get() {
            b"module" => rows.clear(),
            b"aclcat" => rows.retain(|&row| categories(row).any(|it| it.as_bytes() == wanted)),
            b"pattern" => rows.retain(|(_, it)| glob::matches(&wanted, it.name.as_bytes())),
            _ => return Err(Error::SYNTAX),
        }
    } else if args.len() != 2 {
        return Err(Error::SYNTAX);
    }
    reply.array(rows.len());
    rows.iter().for_each(|(_, command)| reply.text(command.name));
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

fn write_info(row @ (family, command): Row, reply: &mut Reply) {
    let keys = command.keys();
    let fixed_keys = keys.filter(|keys| keys.count != Count::Announced);
    let movable = (keys.is_some() && fixed_keys.is_none()).then_some("movablekeys");

    reply.array(10);
    reply.text(command.name);
    reply.integer(command.arity.into());
    write_set(command.flags.iter().filter_map(|&flag| flag_name(flag)).chain(movable), reply);
    let range = fixed_keys.map_or([0; 3], |keys| {
        let (first, last) = (keys.first as i64, last_key(keys));
        [first, if last < 0 { last } else { first + last }, keys.step as i64]
    });
    range.into_iter().for_each(|number| reply.integer(number));
    write_set(categories(row).map(|category| format!("@{category}")), reply);
    // Tips, which tell a cluster's clients where to send a command.
    reply.set(0);
    reply.set(keys.iter().len());
    keys.into_iter().for_each(|keys| write_key_spec(keys, reply));
    reply.array(command.subcommands.len());
    command.subcommands.iter().for_each(|it| write_info((family, it), reply));
}

/// Counted from the first key, or if negative from the end.
fn last_key(keys: &Keys) -> i64 {
    match keys.count {
        Count::Exactly(count) => ((count - 1) * keys.step) as i64,
        Count::ToEnd | Count::Announced => -1,
    }
}

fn write_key_spec(keys: &Keys, reply: &mut Reply) {
    let step = ("keystep", keys.step as i64);
    let (start, kind, spec) = match keys.count {
        Count::Announced => (keys.first - 1, "keynum", [("keynumidx", 0), ("firstkey", 1), step]),
        _ => (keys.first, "range", [("lastkey", last_key(keys)), step, ("limit", 0)]),
    };
    reply.map(3);
    write_set(keys.access.iter(), reply.field("flags"));
    write_search("index", &[("index", start as i64)], reply.field("begin_search"));
    write_search(kind, &spec, reply.field("find_keys"));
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
        Flag::Dangerous => return None,
    })
}

/// A command's ACL categories, in Valkey's order.
fn categories((family, command): Row) -> impl Iterator<Item = &'static str> + Clone {
    const CATEGORIES: &[&str] = &[
        "keyspace",
        "read",
        "write",
        "string",
        "admin",
        "fast",
        "slow",
        "dangerous",
        "connection",
    ];
    CATEGORIES.iter().copied().filter(|&category| match category {
        "read" => command.has(Flag::ReadOnly),
        "write" => command.has(Flag::Write),
        "admin" => command.has(Flag::Admin),
        "fast" => command.has(Flag::Fast),
        "slow" => !command.has(Flag::Fast),
        "dangerous" => command.has(Flag::Dangerous) || command.has(Flag::Admin),
        _ => family.category == Some(category) && !matches!(command.run, Run::Container),
    })
}

fn docs(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    write_docs(requested(args)?.into_iter().flatten().collect(), reply);
    Ok(())
}

fn write_docs(rows: Vec<Row>, reply: &mut Reply) {
    reply.map(rows.len());
    for (family, command) in rows {
        let subcommands: Vec<_> = command.subcommands.iter().map(|it| (family, it)).collect();
        reply.field(command.name).map(if subcommands.is_empty() { 2 } else { 3 });
        reply.field("summary").text(command.summary);
        reply.field("group").text(family.group);
        if !subcommands.is_empty() {
            write_docs(subcommands, reply.field("subcommands"));
        }
    }
}

fn getkeys(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    write_keys(args, reply, |key, _, reply| reply.bulk(key))
}

fn getkeysandflags(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    write_keys(args, reply, |key, keys, reply| {
        reply.array(2);
        reply.bulk(key);
        write_set(keys.access.iter(), reply);
    })
}

fn write_keys(args: Args<'_>, reply: &mut Reply, write: fn(&[u8], &Keys, &mut Reply)) -> Result {
    let request = args.skip(2);
    let command = table::resolve(request).ok_or(Error::Fixed("ERR Invalid command specified"))?;
    let keys = command.keys().ok_or(Error::Fixed("ERR The command has no key arguments"))?;
    if !command.accepts(request.len()) {
        return Err(Error::Fixed("ERR Invalid number of arguments specified for command"));
    }
    let positions = keys.positions(request);
    if positions.len() == 0 {
        return Err(Error::Fixed("ERR Invalid arguments specified for command"));
    }
    reply.array(positions.len());
    for position in positions {
        write(&request[position], keys, reply);
        reply.check_size()?;
    }
    Ok(())
}
