//! What can be wrong with a user's rules.

use std::fmt;

/// In Valkey's words, where it has the same fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownCommand,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("A password has at most 16 KiB")]
    LongPassword,
    #[error("The provided database ID is out of range")]
    BadDatabase,
    #[error("Unmatched parenthesis in acl selector")]
    Unclosed,
    #[error("A rule within a selector cannot end with ')'. In a pattern, write '[)]'")]
    EndsSelector,
    #[error("Usernames can't contain spaces or null characters")]
    SpaceInName,
    #[error("A username is 1 to 1024 bytes of UTF-8, with no control characters")]
    BadName,
    #[error("A user has at most 4096 passwords, selectors, or rules of one kind in a selector")]
    TooManyItems,
    #[error("A user's rules take at most 128 KiB")]
    TooLong,
    #[error("The rules of all users together take at most 8 MiB")]
    TooManyUsers,
}

/// A fault, and where it is. Its text never quotes a rule.
#[derive(Debug)]
pub(crate) struct BadRule {
    pub(crate) fault: Fault,
    /// The rule's number from 1, and its text if that cannot be a password.
    pub(crate) rule: Option<(usize, Option<Vec<u8>>)>,
}

impl BadRule {
    pub(super) fn new(fault: Fault, number: usize, rule: &[u8]) -> Self {
        // A word that is no rule at all may be a password that lacks its `>`.
        let is_harmless = |word: &[u8]| {
            matches!(word, [] | [b'+' | b'-' | b'~' | b'%' | b'&', ..] | [b'd', b'b', b'=', ..])
        };
        let mut words = rule.split(|&byte| super::is_separator(byte) || b"()".contains(&byte));
        Self { fault, rule: Some((number, words.all(is_harmless).then(|| rule.into()))) }
    }
}

impl From<Fault> for BadRule {
    fn from(fault: Fault) -> Self {
        Self { fault, rule: None }
    }
}

impl fmt::Display for BadRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rule.iter().try_for_each(|(number, _)| write!(f, "rule {number}: "))?;
        self.fault.fmt(f)
    }
}
