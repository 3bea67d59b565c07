//! `FUNCTION` and `FCALL`: libraries of Lua functions, which are kept with the data.

mod call;
mod change;
mod inspect;

pub(in crate::command) use self::change::{compile, compiles};
use super::introspection::help;
use super::scripting::{READ_ONLY, READING, WRITING, WRITTEN, kill};
use crate::command::Flag::{self, AllowBusy, Alone, DenyOom, NoScript, Write};
use crate::command::{Command, Family, Run};
use crate::shared::Routine;

pub(super) static FAMILY: Family = Family {
    group: "scripting",
    category: Some("scripting"),
    commands: &[
        Command::new("fcall", -3, WRITING, Run::Exclusive(WRITTEN, call::fcall))
            .summary("Runs a library's function, while no other command runs."),
        Command::new("fcall_ro", -3, READING, Run::Exclusive(READ_ONLY, call::fcall))
            .summary("Runs a function that has the flag no-writes."),
        Command::new("function", -2, &[], Run::Container)
            .summary("Works on libraries of functions.")
            .subcommands(SUBCOMMANDS),
    ],
};

const SUBCOMMANDS: &[Command] = &[
    Command::new("function|load", -3, COMPILING, Run::Keyspace(change::load))
        .summary("Adds a library or replaces one, and replies with its name."),
    Command::new("function|delete", 3, &[Write, NoScript], Run::Keyspace(change::delete))
        .summary("Removes a library."),
    Command::new("function|flush", -2, &[Write, NoScript], Run::Keyspace(change::flush))
        .summary("Removes every library."),
    Command::new("function|list", -2, &[NoScript], Run::Keyspace(inspect::list))
        .summary("Describes the libraries and their functions."),
    Command::new("function|dump", 2, &[NoScript], Run::Keyspace(inspect::dump))
        .summary("Serialises every library."),
    Command::new("function|restore", -3, COMPILING, Run::Keyspace(change::restore))
        .summary("Adds the libraries that FUNCTION DUMP has serialised."),
    Command::new("function|stats", 2, &[NoScript, AllowBusy], Run::Session(inspect::stats))
        .summary("Tells of the running function, and counts the libraries."),
    Command::new(
        "function|kill",
        2,
        &[NoScript, AllowBusy],
        Run::Session(|session, _, reply| kill(Routine::Function, session, reply)),
    )
    .summary("Stops the running function, unless it has written."),
    help("function|help"),
];

/// These run as a [`Unit`](crate::command::Unit), which can await [`compile`] before their handlers.
const COMPILING: &[Flag] = &[Write, DenyOom, NoScript, Alone];
