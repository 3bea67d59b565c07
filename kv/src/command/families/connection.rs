//! A client's own connection.

use rdma_kv_protocol::resp::{Version, parse_integer};

use super::client::label;
use crate::buffer::Reply;
use crate::command::Flag::{
    self, AllowBusy, Fast, Loading, NoAuth, NoScript, Stale, Subscribed, Unqueued,
};
use crate::command::args::{Keyword, database};
use crate::command::{Args, Command, Error, Family, Reach, Result, Run, Session};
use crate::users::DEFAULT;

pub(super) static FAMILY: Family = Family {
    group: "connection",
    category: Some("connection"),
    commands: &[
        Command::new("ping", -1, &[Fast, Subscribed], Run::Session(ping))
            .summary("Replies with PONG, or with its argument."),
        Command::new("echo", 2, &[Loading, Stale, Fast], Run::Session(echo))
            .summary("Replies with its argument."),
        Command::new("select", 2, &[Loading, Stale, Fast, AllowBusy], Run::Session(select))
            .reaching(Reach::Databases(&[1]))
            .summary("Chooses the database that this connection works on."),
        Command::new("hello", -1, HANDSHAKE, Run::Session(hello))
            .summary("Chooses RESP2 or RESP3, and describes the server."),
        Command::new("auth", -2, HANDSHAKE, Run::Session(auth))
            .summary("Logs in, as the default user unless one is named."),
        Command::new("quit", -1, ANY_TIME, Run::Session(quit)).summary("Ends this connection."),
        Command::new("reset", 1, ANY_TIME, Run::Session(reset))
            .summary("Makes this connection as new."),
        Command::new("readonly", 1, &[Loading, Stale, Fast], Run::Session(read_only)).summary(
            "In a cluster, lets a replica serve this connection's reads. Elsewhere it always does.",
        ),
        Command::new("readwrite", 1, &[Loading, Stale, Fast], Run::Session(read_only))
            .summary("Undoes READONLY."),
    ],
};

const HANDSHAKE: &[Flag] = &[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy];
const ANY_TIME: &[Flag] =
    &[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Unqueued, Subscribed];

fn ping(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    match args.len() {
        1 | 2 if session.is_subscriber() && reply.version() == Version::Resp2 => {
            reply.array(2);
            reply.field("pong").bulk(args.get(1).unwrap_or_default());
        }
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
    session.choices.db = database(&args[1], session.rules.config.store.databases)?;
    reply.ok();
    Ok(())
}

fn hello(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let version = args.get(1).map_or(Ok(reply.version()), protocol_version)?;
    let (mut credentials, mut name) = (None, None);
    let mut options = args.rest(2);
    while let Some(option) = options.next() {
        match (Keyword::new(option).get(), options.len()) {
            (b"auth", 2..) => credentials = options.next().zip(options.next()),
            (b"setname", 1..) => {
                name = options.next().map(|name| label("Client names", name)).transpose()?
            }
            _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", option, "'")),
        }
    }
    credentials.map_or(Ok(()), |(user, password)| log_in(session, user, password, reply))?;
    if session.needs_password() {
        return Err(Error::Fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
             RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        session.client().labels.lock().name = name;
    }

    reply.set_version(version);
    let (zone, (name, release)) = (&session.rules.config.zone, session.rules.config.product());
    reply.map(7 + usize::from(!zone.is_empty()));
    reply.field("server").text(&name.to_ascii_lowercase());
    reply.field("version").text(release);
    reply.field("proto").integer(if version == Version::Resp2 { 2 } else { 3 });
    reply.field("id").integer(session.client().id);
    reply.field("mode").text(session.rules.config.mode());
    reply.field("role").text(if session.rules.config.primary.is_some() {
        "replica"
    } else {
        "master"
    });
    reply.field("modules").array(0);
    if !zone.is_empty() {
        reply.field("availability_zone").text(zone);
    }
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

fn auth(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    match args.len() {
        2 if session.rules.config.users.default_user().takes_any_password => Err(Error::Fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        2 => log_in(session, DEFAULT.as_bytes(), &args[1], reply).map(|()| reply.ok()),
        3 => log_in(session, &args[1], &args[2], reply).map(|()| reply.ok()),
        _ => Err(Error::SYNTAX),
    }
}

fn log_in(session: &mut Session, user: &[u8], password: &[u8], reply: &Reply) -> Result {
    // For the log of a failure.
    session.publish(reply.version());
    let wrong = Error::Fixed("WRONGPASS invalid username-password pair or user is disabled.");
    session.log_in(user, Some(password)).then_some(()).ok_or(wrong)
}

fn read_only(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.choices.is_read_only = args.command.name == "readonly";
    reply.ok();
    Ok(())
}

fn quit(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.close();
    reply.ok();
    Ok(())
}

fn reset(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.reset();
    session.deliver(reply, usize::MAX);
    let labels = &mut *session.client().labels.lock();
    (labels.name, labels.no_evict) = Default::default();
    reply.set_version(Version::Resp2);
    reply.simple("RESET");
    Ok(())
}
