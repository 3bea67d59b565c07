//! Error replies, in Valkey's words.

use crate::connection::{Reply, ReplyTooLarge};

pub(super) type Result<T = ()> = std::result::Result<T, Error>;

/// The most of a client's own text that an error repeats.
pub(super) const MAX_QUOTED: usize = 128;

/// Why a command was refused. The connection carries on.
#[derive(Debug)]
pub(crate) enum Error {
    /// The whole text, from its code on.
    Fixed(&'static str),
    Composed(Box<[u8]>),
    /// The text up to the command's name, which the dispatcher adds.
    InCommand(&'static str),
}

impl Error {
    pub(super) const SYNTAX: Self = Self::Fixed("ERR syntax error");
    pub(super) const NOT_INTEGER: Self = Self::Fixed("ERR value is not an integer or out of range");
    pub(super) const ARITY: Self = Self::InCommand("ERR wrong number of arguments for");
    pub(super) const EXPIRE_TIME: Self = Self::InCommand("ERR invalid expire time in");

    /// An error that repeats an argument.
    pub(super) fn quoting(before: &str, argument: &[u8], after: &str) -> Self {
        let argument = excerpt(argument, MAX_QUOTED);
        Self::Composed([before.as_bytes(), argument, after.as_bytes()].concat().into())
    }

    /// The encoder keeps the text to one line, whatever it quotes.
    #[cold]
    pub(super) fn write(&self, command: &str, reply: &mut Reply) {
        match self {
            Self::Fixed(text) => reply.error(text),
            Self::Composed(text) => reply.error(text),
            Self::InCommand(text) => reply.error(format!("{text} '{command}' command")),
        }
    }
}

impl From<ReplyTooLarge> for Error {
    fn from(_: ReplyTooLarge) -> Self {
        Self::Fixed("ERR the reply would take more than 1 GiB of memory")
    }
}

/// At most `limit` bytes of `text`, and like Valkey nothing from a NUL on.
pub(super) fn excerpt(text: &[u8], limit: usize) -> &[u8] {
    &text[..text.iter().take(limit).take_while(|&&byte| byte != 0).count()]
}
