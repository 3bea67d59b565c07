//! Functions.

use crate::buffer::Reply;
use crate::command::Flag::{NoScript, Write};
use crate::command::args::Keyword;
use crate::command::{Args, Command, Error, Family, Result, Run, Session};

pub(super) static FAMILY: Family = Family {
    group: "scripting",
    category: Some("scripting"),
    commands: &[Command::new("function", -2, &[], Run::Container)
        .summary("Has only FLUSH, since there are no functions.")
        .subcommands(&[Command::new(
            "function|flush",
            -2,
            &[Write, NoScript],
            Run::Session(flush),
        )
        .summary("Succeeds, since there is nothing to flush.")])],
};

fn flush(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3
        || !args.rest(2).all(|mode| matches!(Keyword::new(mode).get(), b"sync" | b"async"))
    {
        return Err(Error::Fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    reply.ok();
    Ok(())
}
