//! Which commands may run on a connection that several tasks share.

use super::{Command, Error, Result};

/// Commands whose effect on the connection would reach other tasks' calls, or vanish with it.
const STATEFUL: &[&str] = &[
    "AUTH",
    "DISCARD",
    "EXEC",
    "HELLO",
    "MONITOR",
    "MULTI",
    "PSUBSCRIBE",
    "PSYNC",
    "PUNSUBSCRIBE",
    "QUIT",
    "REPLCONF",
    "RESET",
    "SELECT",
    "SSUBSCRIBE",
    "SUBSCRIBE",
    "SUNSUBSCRIBE",
    "SYNC",
    "UNSUBSCRIBE",
    "UNWATCH",
    "WATCH",
];

/// Likewise among the subcommands of `CLIENT`. Nobody would see the invalidations of `TRACKING`.
const STATEFUL_OF_CLIENT: &[&str] = &["CACHING", "IMPORT-SOURCE", "REPLY", "TRACKING"];

pub(super) fn check_shareable(command: &Command) -> Result<()> {
    let mut words = command.words();
    let is_in = |word: &[u8], names: &[&str]| {
        names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let name = words.next().unwrap_or_default();
    if is_in(name, STATEFUL)
        || (is_in(name, &["CLIENT"])
            && words.next().is_some_and(|it| is_in(it, STATEFUL_OF_CLIENT)))
    {
        let advice = "use Options, transaction(), a Subscriber or a Connection";
        return Err(Error::Invalid(format!(
            "{} would change a shared connection: {advice}",
            name.escape_ascii()
        )));
    }
    Ok(())
}
