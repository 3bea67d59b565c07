//! Valkey's commands that this server does not have.

use rdma_kv_protocol::resp::Request;

use crate::buffer::Reply;
use crate::command::Flag::{NoScript, Write};
use crate::command::args::Keyword;
use crate::command::{Args, Command, Error, Family, Result, Run, Session};

/// What is missing, and its commands. A subcommand is written like `client|tracking`.
pub(super) const MISSING: &[(&str, &str)] = &[
    (
        "streams",
        "xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange xsetid xtrim",
    ),
    (
        "geospatial indexes",
        "geoadd geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore",
    ),
    ("HyperLogLog", "pfadd pfcount pfdebug pfmerge pfselftest"),
    (
        "functions",
        "fcall fcall_ro function|delete function|dump function|kill function|list function|load function|restore function|stats",
    ),
    (
        "hash-field expiry",
        "hexpire hexpireat hexpiretime hgetex hpersist hpexpire hpexpireat hpexpiretime hpttl hsetex httl",
    ),
    ("client-side tracking", "client|caching client|getredir client|tracking client|trackinginfo"),
    ("cluster mode", "asking cluster clusterscan migrate readonly readwrite restore-asking"),
    ("coordinated failover", "failover"),
    ("modules", "module"),
    ("users besides the default one", "acl"),
    ("the append-only file", "bgrewriteaof waitaof"),
    (
        "this diagnostic",
        "commandlog debug latency lolwut monitor memory|doctor memory|malloc-stats memory|purge memory|stats script|debug",
    ),
];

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

/// It starts as for any unknown command, since that is how clients detect a missing feature.
pub(in crate::command) fn explain(request: Request<'_>) -> Option<Error> {
    let is_named = |name: &&str| {
        name.split('|').enumerate().all(|(at, word)| {
            request.get(at).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
        })
    };
    MISSING.iter().find_map(|(feature, names)| {
        let name = names.split(' ').find(is_named)?;
        let (what, word) =
            name.split_once('|').map_or(("command", name), |(_, word)| ("subcommand", word));
        Some(Error::text(format!(
            "ERR unknown {what} '{word}': this server does not support {feature}"
        )))
    })
}

fn flush(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3
        || !args.rest(2).all(|mode| matches!(Keyword::new(mode).get(), b"sync" | b"async"))
    {
        return Err(Error::Fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    reply.ok();
    Ok(())
}
