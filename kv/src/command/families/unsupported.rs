//! Valkey's commands that this server does not have.

use rdma_kv_protocol::resp::Request;

use crate::command::Error;

/// What is missing, and its commands. A subcommand is written like `module|load`.
pub(super) const MISSING: &[(&str, &str)] = &[
    ("cluster mode", "asking cluster clusterscan restore-asking"),
    ("modules", "module|load module|loadex module|unload"),
    ("users besides the default one", "acl"),
    ("the append-only file", "bgrewriteaof waitaof"),
    ("the Lua debugger", "script|debug"),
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
