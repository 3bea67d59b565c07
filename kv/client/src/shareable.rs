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

pub(super) fn check_shareable(command: &Command) -> Result<()> {
    let mut words = command.words();
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    let name = words.next().unwrap_or_default();
    if STATEFUL.iter().any(|stateful| is(name, stateful))
        || (is(name, "CLIENT") && words.next().is_some_and(|word| is(word, "REPLY")))
    {
        let advice = "use Options, transaction(), a Subscriber or a Connection";
        return Err(Error::Invalid(format!(
            "{} would change a shared connection: {advice}",
            name.escape_ascii()
        )));
    }
    Ok(())
}
