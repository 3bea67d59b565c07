//! `CLIENT`.

mod filter;
mod list;
mod tracking;

use std::time::{Duration, Instant};

use rdma_kv_protocol::resp::parse_integer;

use self::filter::Filter;
pub(in crate::command) use self::list::line;
use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{self, Admin, AllowBusy, Alone, Loading, NoMulti, NoScript, Stale};
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::shared::{Pause, Wait};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "connection", category: Some("connection"), commands: &[
    Command::new("client", -2, &[], Run::Container).summary("Works on connections.").subcommands(&[
        Command::new("client|id", 2, OWN, Run::Session(id)).summary("Tells this connection's number."),
        Command::new("client|getname", 2, OWN, Run::Session(getname)).summary("Tells this connection's name."),
        Command::new("client|setname", 3, OWN, Run::Session(setname)).summary("Names this connection."),
        Command::new("client|setinfo", 4, OWN, Run::Session(setinfo))
            .summary("Records the name or version of this connection's library."),
        Command::new("client|capa", -3, OWN, Run::Session(capa))
            .summary("Only shows in CLIENT LIST: this server never redirects a client."),
        Command::new("client|reply", 3, &[NoScript, Loading, Stale, NoMulti, AllowBusy], Run::Session(replies))
            .summary("Turns this connection's replies on or off, or skips one."),
        Command::new("client|no-evict", 3, &[Admin, NoScript, Loading, Stale, AllowBusy], Run::Session(no_evict))
            .summary("Spares this connection from maxmemory-clients."),
        Command::new("client|no-touch", 3, OWN, Run::Session(no_touch))
            .summary("Keeps this connection's commands from counting as uses of keys."),
        Command::new("client|info", 2, ANY, Run::Session(list::info))
            .summary("Describes this connection."),
        Command::new("client|list", -2, ADMIN, Run::Session(list::list))
            .summary("Describes all connections, or those that pass filters."),
        Command::new("client|kill", -3, ADMIN, Run::Session(kill))
            .summary("Ends the connection from an address, or those that pass filters."),
        Command::new("client|unblock", -3, ADMIN, Run::Session(unblock))
            .summary("Ends a connection's blocking command."),
        Command::new("client|pause", -3, PAUSE, Run::Session(pause))
            .summary("Holds back all commands, or all writes, for some milliseconds."),
        Command::new("client|unpause", 2, ADMIN, Run::Session(unpause)).summary("Ends a pause."),
        Command::new("client|import-source", 3, ANY, Run::Session(import_source))
            .summary("Lets this connection see keys that have expired, during import-mode."),
        Command::new("client|tracking", -3, ANY, Run::Session(tracking::switch))
            .summary("Has this connection told when keys that it caches change, or no longer."),
        Command::new("client|caching", 3, OWN, Run::Session(tracking::caching))
            .summary("Says whether it will cache what its next command reads."),
        Command::new("client|getredir", 2, OWN, Run::Session(tracking::redirect))
            .summary("Tells which connection gets this one's invalidations."),
        Command::new("client|trackinginfo", 2, ANY, Run::Session(tracking::describe))
            .summary("Describes this connection's tracking."),
        help("client|help"),
    ]),
]};

const ANY: &[Flag] = &[NoScript, Loading, Stale];
const OWN: &[Flag] = &[NoScript, Loading, Stale, AllowBusy];
const PAUSE: &[Flag] = &[Admin, NoScript, Loading, Stale, Alone];
const ADMIN: &[Flag] = &[Admin, NoScript, Loading, Stale];

/// The longest name of a client or its library, or version.
const MAX_LABEL: usize = 64 << 10;

fn id(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(session.client().id);
    Ok(())
}

fn getname(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    match &*session.client().labels.lock().name {
        "" => reply.null(),
        name => reply.text(name),
    }
    Ok(())
}

fn setname(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.client().labels.lock().name = label("Client names", &args[2])?;
    reply.ok();
    Ok(())
}

/// Text that cannot break a line of `CLIENT LIST`.
pub(super) fn label(what: &str, text: &[u8]) -> Result<String> {
    if text.len() > MAX_LABEL {
        return Err(Error::text(format!("ERR {what} cannot be longer than 64 KiB.")));
    }
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(Error::text(format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        )));
    }
    Ok(String::from_utf8_lossy(text).into())
}

fn setinfo(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let labels = &mut *session.client().labels.lock();
    let field = match Keyword::new(&args[2]).get() {
        b"lib-name" => &mut labels.library,
        b"lib-ver" => &mut labels.version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", &args[2], "'")),
    };
    *field = label(&String::from_utf8_lossy(&args[2]), &args[3])?;
    reply.ok();
    Ok(())
}

fn capa(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let takes_redirects = args.rest(2).any(|word| Keyword::new(word).get() == b"redirect");
    session.client().labels.lock().takes_redirects |= takes_redirects;
    reply.ok();
    Ok(())
}

fn replies(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    match Keyword::new(&args[2]).get() {
        b"on" => session.choices.replies = Default::default(),
        b"off" => session.choices.replies.off = true,
        b"skip" => session.choices.replies.skipped = 2,
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn switch(text: &[u8]) -> Result<bool> {
    match Keyword::new(text).get() {
        b"on" => Ok(true),
        b"off" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn no_evict(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.client().labels.lock().no_evict = switch(&args[2])?;
    reply.ok();
    Ok(())
}

fn no_touch(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.choices.touches = !switch(&args[2])?;
    reply.ok();
    Ok(())
}

fn import_source(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let imports = switch(&args[2])?;
    if imports && !session.rules.config.store.imports {
        return Err(Error::Fixed("ERR Server is not in import mode"));
    }
    session.choices.imports = imports;
    reply.ok();
    Ok(())
}

fn kill(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let is_old_form = args.len() == 3;
    let filter =
        if is_old_form { Filter::address(args.at(2)) } else { Filter::parse(args, session, true)? };
    let victims = filter.select(session, reply.version());
    for client in &victims {
        if client.id == session.client().id { session.close() } else { client.kill() }
    }
    match (is_old_form, victims.len()) {
        (true, 0) => return Err(Error::Fixed("ERR No such client")),
        (true, _) => reply.ok(),
        (false, count) => reply.count(count),
    }
    Ok(())
}

fn unblock(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let ending = match args.get(3).map(Keyword::new).as_ref().map(Keyword::get) {
        _ if args.len() > 4 => return Err(Error::SYNTAX),
        None | Some(b"timeout") => Wait::Idle,
        Some(b"error") => Wait::Failed(b"UNBLOCKED client unblocked via CLIENT UNBLOCK"[..].into()),
        _ => return Err(Error::Fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let client = session.server.clients.get(integer(&args[2])?);
    reply.integer(client.is_some_and(|client| client.unblock(ending)).into());
    Ok(())
}

fn pause(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let all = match args.get(3).map(Keyword::new).as_ref().map(Keyword::get) {
        _ if args.len() > 4 => return Err(Error::SYNTAX),
        None | Some(b"all") => true,
        Some(b"write") => false,
        _ => return Err(Error::Fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
    };
    let millis = parse_integer(&args[2])
        .ok_or(Error::Fixed("ERR timeout is not an integer or out of range"))?;
    let millis = u64::try_from(millis).map_err(|_| Error::Fixed("ERR timeout is negative"))?;
    let until = Instant::now().checked_add(Duration::from_millis(millis));
    session.server.rulebook.pause(Some(Pause {
        all,
        until: until.ok_or(Error::Fixed("ERR timeout is out of range"))?,
    }));
    reply.ok();
    Ok(())
}

fn unpause(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.server.rulebook.pause(None);
    reply.ok();
    Ok(())
}
