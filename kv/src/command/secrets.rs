//! Keeping passwords out of the logs and of `MONITOR`.

use super::Args;
use super::args::Keyword;
use crate::config::settings::{Setting, is_secret};

/// The words of a command, with `(redacted)` for any that may be a secret, even if it is malformed.
pub(super) fn redacted(args: Args<'_>) -> impl Iterator<Item = &[u8]> {
    let (name, mut hidden) = (args.command.name, 0_usize);
    args.rest(0).enumerate().map(move |(position, word)| {
        let is_hidden = hidden > 0;
        let following = match (name, Keyword::new(word).get()) {
            ("auth", _) => usize::MAX,
            ("acl|setuser" | "acl|getuser" | "acl|deluser", _) if position == 1 => usize::MAX,
            ("acl|dryrun", _) if position == 3 => usize::MAX,
            ("hello", b"auth") | ("migrate", b"auth2") => 2,
            ("migrate", b"auth") => 1,
            // A setting that we do not know may be a password too.
            ("config|set", _) if position >= 2 => {
                let is_name = position % 2 == 0;
                (is_secret(word) || (is_name && Setting::find(word).is_none())).into()
            }
            _ => 0,
        };
        hidden = hidden.saturating_sub(1).max(following);
        if is_hidden { &b"(redacted)"[..] } else { word }
    })
}
