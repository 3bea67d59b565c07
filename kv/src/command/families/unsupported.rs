//! Valkey's commands that this server does not have.

use rdma_kv_protocol::resp::Request;

use crate::command::Error;

/// What is missing, and its commands. A subcommand is written like `client|tracking`.
pub(super) const MISSING: &[(&str, &str)] = &[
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
