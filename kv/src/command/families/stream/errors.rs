//! Errors that repeat a client's words.

use crate::command::error::{MAX_QUOTED, excerpt};
use crate::command::{Args, Error};

/// The key or the group is missing.
pub(super) fn no_key_or_group(key: &[u8], group: &[u8], suffix: &str) -> Error {
    quoting_two(["NOGROUP No such key '", "' or consumer group '", suffix], key, group)
}

/// The stream of a subcommand lacks its group.
pub(super) fn no_group(args: Args<'_>) -> Error {
    quoting_two(["NOGROUP No such consumer group '", "' for key name '", ""], &args[3], &args[2])
}

fn quoting_two(texts: [&str; 3], first: &[u8], second: &[u8]) -> Error {
    let [before, between, after] = texts.map(str::as_bytes);
    let [first, second] = [first, second].map(|name| excerpt(name, MAX_QUOTED));
    Error::Composed([before, first, between, second, b"'", after].concat().into())
}
