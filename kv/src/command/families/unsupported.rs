//! Valkey's commands that this server does not have.

use rdma_kv_protocol::resp::Request;

use crate::command::Error;

/// What is missing, and its commands. A subcommand is written like `module|load`.
pub(super) const MISSING: &[(&str, &str)] = &[
    (
        "atomic slot migration (move slots with CLUSTER SETSLOT and MIGRATE)",
        "cluster|migrateslots cluster|cancelslotmigrations cluster|syncslots",
    ),
    ("modules", "module|load module|loadex module|unload"),
    ("the Lua debugger", "script|debug"),
];

/// Whether a name in lower case, like `module|load`, is one of them or a subcommand of one.
pub(in crate::command) fn has(name: &str) -> bool {
    let mut missing = MISSING.iter().flat_map(|(_, names)| names.split(' '));
    missing.any(|it| it == name || Some(it) == name.split('|').next())
}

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
