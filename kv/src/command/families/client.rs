//! A client's own connection.

use rdma_kv_protocol::resp::{Version, parse_integer};

use super::introspection::help;
use crate::command::Flag::{self, AllowBusy, Fast, Loading, NoAuth, NoScript, Stale};
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::connection::Reply;
use crate::store::DbIndex;

pub(super) static FAMILY: Family = Family {
    group: "connection",
    category: Some("connection"),
    commands: &[
        Command::new("ping", -1, &[Fast], Run::Session(ping))
            .summary("Replies with PONG, or with its argument."),
        Command::new("echo", 2, &[Loading, Stale, Fast], Run::Session(echo))
            .summary("Replies with its argument."),
        Command::new("select", 2, &[Loading, Stale, Fast, AllowBusy], Run::Session(select))
            .summary("Chooses the database that this connection works on."),
        Command::new("hello", -1, HANDSHAKE, Run::Session(hello))
            .summary("Chooses RESP2 or RESP3, and describes the server."),
        Command::new("auth", -2, HANDSHAKE, Run::Session(auth))
            .summary("Logs in. The one user, default, has no password."),
        Command::new("quit", -1, HANDSHAKE, Run::Session(quit)).summary("Ends this connection."),
        Command::new("client", -2, &[], Run::Container)
            .summary("Works on this connection.")
            .subcommands(&[
                Command::new("client|id", 2, CLIENT, Run::Session(id))
                    .summary("Tells this connection's number."),
                Command::new("client|getname", 2, CLIENT, Run::Session(getname))
                    .summary("Tells this connection's name."),
                Command::new("client|setname", 3, CLIENT, Run::Session(setname))
                    .summary("Names this connection."),
                help("client|help"),
            ]),
    ],
};

const HANDSHAKE: &[Flag] = &[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy];
const CLIENT: &[Flag] = &[NoScript, Loading, Stale, AllowBusy];

fn ping(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    match args.len() {
        1 => reply.simple("PONG"),
        2 => reply.bulk(&args[1]),
        _ => return Err(Error::ARITY),
    }
    Ok(())
}

fn echo(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk(&args[1]);
    Ok(())
}

fn select(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let index = i32::try_from(integer(&args[1])?).map_err(|_| {
        Error::Fixed("ERR value is out of range, value must between -2147483648 and 2147483647")
    })?;
    let index = usize::try_from(index).ok().and_then(DbIndex::new);
    session.db = index.ok_or(Error::Fixed("ERR DB index is out of range"))?;
    reply.ok();
    Ok(())
}

fn hello(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let version = args.get(1).map_or(Ok(reply.version()), protocol_version)?;
    let (mut user, mut name) = (None, None);
    let mut options = args.rest(2);
    while let Some(option) = options.next() {
        match (Keyword::new(option).get(), options.len()) {
            (b"auth", 2..) => (user, _) = (options.next(), options.next()),
            (b"setname", 1..) => name = options.next().map(client_name).transpose()?,
            _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", option, "'")),
        }
    }
    user.map_or(Ok(()), log_in)?;
    if let Some(name) = name {
        session.name = name;
    }

    reply.set_version(version);
    reply.map(7);
    reply.field("server").text("valkey");
    reply.field("version").text(crate::VALKEY_VERSION);
    reply.field("proto").integer(if version == Version::Resp2 { 2 } else { 3 });
    reply.field("id").integer(session.admission.id().into());
    reply.field("mode").text("standalone");
    reply.field("role").text("master");
    reply.field("modules").array(0);
    Ok(())
}

fn protocol_version(text: &[u8]) -> Result<Version> {
    match parse_integer(text) {
        Some(2) => Ok(Version::Resp2),
        Some(3) => Ok(Version::Resp3),
        Some(_) => Err(Error::Fixed("NOPROTO unsupported protocol version")),
        None => Err(Error::Fixed("ERR Protocol version is not an integer or out of range")),
    }
}

fn auth(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    match args.len() {
        2 => Err(Error::Fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        3 => log_in(&args[1]).map(|()| reply.ok()),
        _ => Err(Error::SYNTAX),
    }
}

/// As in Valkey, a user without a password is let in with any.
fn log_in(user: &[u8]) -> Result {
    match user {
        b"default" => Ok(()),
        _ => Err(Error::Fixed("WRONGPASS invalid username-password pair or user is disabled.")),
    }
}

fn quit(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.close();
    reply.ok();
    Ok(())
}

fn id(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(session.admission.id().into());
    Ok(())
}

fn getname(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    match &session.name {
        Some(name) => reply.bulk(name),
        None => reply.null(),
    }
    Ok(())
}

fn setname(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.name = client_name(&args[2])?;
    reply.ok();
    Ok(())
}

/// The empty name is none.
fn client_name(name: &[u8]) -> Result<Option<Box<[u8]>>> {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err(Error::Fixed(
            "ERR Client names cannot contain spaces, newlines or special characters.",
        ));
    }
    Ok((!name.is_empty()).then(|| name.into()))
}
