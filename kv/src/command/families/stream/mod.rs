//! Streams.

mod add;
mod claim;
mod delivery;
mod errors;
mod group;
mod ids;
mod info;
mod pending;
mod range;
mod read;
mod read_group;
mod replies;
mod trim;

use super::introspection::help;
use crate::command::Flag::{self, Blocking, DenyOom, Fast, ReadOnly, Write};
use crate::command::keys::{Access, EXTEND, INSPECT, READ, SHRINK, UPDATE};
use crate::command::{Command, DataHandler, Family, Keys, Run};

pub(super) static FAMILY: Family = Family {
    group: "stream",
    category: Some("stream"),
    commands: &[
        Command::new("xadd", -5, &[Write, DenyOom, Fast], Run::Keys(Keys::one(UPDATE), add::xadd))
            .summary("Adds an entry to a stream, and can trim it."),
        Command::new("xdel", -3, &[Write, Fast], Run::Keys(Keys::one(SHRINK), trim::xdel))
            .summary("Removes entries by their IDs."),
        Command::new("xtrim", -4, &[Write], Run::Keys(Keys::one(SHRINK), trim::xtrim))
            .summary("Removes the oldest entries, down to a length or an ID."),
        Command::new(
            "xsetid",
            -3,
            &[Write, DenyOom, Fast],
            Run::Keys(Keys::one(UPDATE), add::xsetid),
        )
        .summary("Sets a stream's last ID and its counters."),
        Command::new("xlen", 2, &[ReadOnly, Fast], Run::Keys(Keys::one(INSPECT), range::xlen))
            .summary("Counts the entries of a stream."),
        Command::new("xrange", -4, &[ReadOnly], Run::Keys(Keys::one(READ), range::xrange))
            .summary("Gives the entries between two IDs, oldest first."),
        Command::new("xrevrange", -4, &[ReadOnly], Run::Keys(Keys::one(READ), range::xrevrange))
            .summary("Gives the entries between two IDs, newest first."),
        Command::new(
            "xread",
            -4,
            &[ReadOnly, Blocking],
            Run::Keys(Keys::streams(1, READ), read::xread),
        )
        .summary("Gives the entries after an ID in each of some streams, and can wait for one."),
        Command::new(
            "xreadgroup",
            -7,
            &[Write, Blocking],
            Run::Keys(Keys::streams(4, READ), read_group::xreadgroup),
        )
        .summary("Gives a consumer the entries that are new to its group, or its pending ones."),
        Command::new("xack", -4, &[Write, Fast], Run::Keys(Keys::one(UPDATE), pending::xack))
            .summary("Acknowledges entries, which are then no longer pending."),
        Command::new("xpending", -3, &[ReadOnly], Run::Keys(Keys::one(READ), pending::xpending))
            .summary("Sums up or lists a group's pending entries."),
        Command::new("xclaim", -6, &[Write, Fast], Run::Keys(Keys::one(UPDATE), claim::xclaim))
            .summary("Passes pending entries to another consumer, by their IDs."),
        Command::new(
            "xautoclaim",
            -6,
            &[Write, Fast],
            Run::Keys(Keys::one(SHRINK), claim::xautoclaim),
        )
        .summary("Finds pending entries that have been idle, and passes them to another consumer."),
        Command::new("xgroup", -2, &[], Run::Container)
            .summary("Manages consumer groups.")
            .subcommands(&[
                subcommand("xgroup|create", -5, &[Write, DenyOom], EXTEND, group::create)
                    .summary("Adds a group, and with MKSTREAM its stream too."),
                subcommand("xgroup|setid", -5, &[Write], UPDATE, group::setid)
                    .summary("Sets the ID after which a group reads."),
                subcommand("xgroup|destroy", 4, &[Write], SHRINK, group::destroy)
                    .summary("Removes a group."),
                subcommand(
                    "xgroup|createconsumer",
                    5,
                    &[Write, DenyOom],
                    EXTEND,
                    group::createconsumer,
                )
                .summary("Adds a consumer to a group."),
                subcommand("xgroup|delconsumer", 5, &[Write], SHRINK, group::delconsumer)
                    .summary("Removes a consumer, with its pending entries."),
                help("xgroup|help"),
            ]),
        Command::new("xinfo", -2, &[], Run::Container).summary("Describes a stream.").subcommands(
            &[
                subcommand("xinfo|stream", -3, &[ReadOnly], READ, info::stream)
                    .summary("Describes a stream, and with FULL its entries and groups."),
                subcommand("xinfo|groups", 3, &[ReadOnly], READ, info::groups)
                    .summary("Describes the groups of a stream."),
                subcommand("xinfo|consumers", 4, &[ReadOnly], READ, info::consumers)
                    .summary("Describes the consumers of a group."),
                help("xinfo|help"),
            ],
        ),
    ],
};

const fn subcommand(
    name: &'static str,
    arity: i8,
    flags: &'static [Flag],
    access: Access,
    handler: DataHandler,
) -> Command {
    Command::new(name, arity, flags, Run::Keys(Keys::one(access).from(2), handler))
}
