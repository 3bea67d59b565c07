//! `ACL`.

mod change;
mod inspect;

use std::fs::File;
use std::io::Read as _;

use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{self, Admin, Alone, Loading, NoScript, Stale};
use crate::command::args::integer;
use crate::command::{Args, Command, Error, Family, Keys, Result, Run, Session};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "server", category: None, commands: &[
    Command::new("acl", -2, &[], Run::Container).summary("Works on users and their rights.").subcommands(&[
        Command::new("acl|setuser", -3, CHANGE, Run::Session(change::setuser))
            .summary("Makes a user, or applies rules to one: all of those given, or none."),
        Command::new("acl|deluser", -3, CHANGE, Run::Session(change::deluser))
            .summary("Deletes users, and ends their connections."),
        Command::new("acl|load", 2, CHANGE, Run::Exclusive(Keys::NONE, change::load))
            .summary("Replaces all users with those of the ACL file, unless that has a mistake."),
        Command::new("acl|save", 2, ADMIN, Run::Session(change::save))
            .summary("Writes all users to the ACL file."),
        Command::new("acl|getuser", 3, ADMIN, Run::Session(inspect::getuser))
            .summary("Describes a user."),
        Command::new("acl|list", 2, ADMIN, Run::Session(inspect::list))
            .summary("Gives each user's line of an ACL file."),
        Command::new("acl|users", 2, ADMIN, Run::Session(inspect::users)).summary("Names the users."),
        Command::new("acl|whoami", 2, ANY, Run::Session(inspect::whoami))
            .summary("Names this connection's user."),
        Command::new("acl|cat", -2, ANY, Run::Session(inspect::cat))
            .summary("Names the categories, or the commands in one."),
        Command::new("acl|dryrun", -4, ADMIN, Run::Session(inspect::dryrun))
            .summary("Tells whether a user may make a request, and if not, why."),
        Command::new("acl|log", -2, ADMIN, Run::Session(inspect::log))
            .summary("Lists the latest refused requests and logins, or with RESET forgets them."),
        Command::new("acl|genpass", -2, ANY, Run::Session(genpass))
            .summary("Makes up a password, of 256 bits or as many as given."),
        help("acl|help"),
    ]),
]};

const ANY: &[Flag] = &[NoScript, Loading, Stale];
const ADMIN: &[Flag] = &[Admin, NoScript, Loading, Stale];
const CHANGE: &[Flag] = &[Admin, NoScript, Loading, Stale, Alone];

/// The one argument that a subcommand may have.
fn optional(args: Args<'_>) -> Result<Option<&[u8]>> {
    if args.len() > 3 {
        return Err(Error::misuse(args));
    }
    Ok(args.request.get(2))
}

fn genpass(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let bits @ 1..=4096 = optional(args)?.map_or(Ok(256), integer)? else {
        return Err(Error::Fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a \
             positive number up to 4096",
        ));
    };
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    File::open("/dev/urandom")
        .and_then(|mut source| source.read_exact(&mut digits))
        .map_err(|error| Error::text(format!("ERR cannot read /dev/urandom: {error}")))?;
    digits.iter_mut().for_each(|digit| *digit = b"0123456789abcdef"[usize::from(*digit % 16)]);
    reply.bulk(&digits);
    Ok(())
}
