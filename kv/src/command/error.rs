//! Why a command has not replied: errors in Valkey's words, and the need to wait.

use std::time::Duration;

use rdma_kv_store::{Closed, Db, Kind, WrongType};

use super::{Args, Call};
use crate::buffer::ReplyTooLarge;

pub(super) type Result<T = ()> = std::result::Result<T, Error>;

/// The most of a client's own text that an error repeats.
pub(super) const MAX_QUOTED: usize = 128;

/// The connection carries on after any of these.
#[derive(Debug)]
pub(crate) enum Error {
    /// The whole text, from its code on.
    Fixed(&'static str),
    Composed(Box<[u8]>),
    /// The command has not started, and is for another node of the cluster or for another time.
    Diverted(Box<[u8]>),
    /// The text up to the command's name, which the dispatcher adds.
    InCommand(&'static str),
    /// The command has nothing to take, and is to be run again when it has.
    Block(Block),
    /// The command has not started, and is to be tried again.
    Hold(Hold),
    /// The command has not started, and is to be run as a [`Job`](super::Job).
    NeedsGate,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    /// What one of its keys has to hold.
    pub(super) kind: Kind,
    /// `None` to wait for ever.
    pub(super) timeout: Option<Duration>,
    pub(super) manner: Manner,
}

/// How a blocked command uses its keys.
#[derive(Clone, Copy, Debug)]
pub(super) enum Manner {
    /// It takes from any of them.
    Takes,
    /// It waits on its first key only, and puts what it takes into its second.
    Moves,
    /// What it waits for depends on what they hold now, so this gives the request to run later.
    Follows(fn(&Db<'_>, Args<'_>) -> Call),
    /// It fails as soon as one of them is gone or has another type. This gives the error for a key
    /// that is gone.
    Needs(fn(Args<'_>, &[u8]) -> Error),
}

/// What a command has to wait for before it starts.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Hold {
    /// The core's other clients.
    Turn,
    /// A script or a transaction. After a change of the rules, that is no wait at all.
    Gate,
    /// The values in the session's `wanted`.
    Fetch,
    /// A copy of the string at the session's `shared_key`.
    Unshare,
    /// The end of `CLIENT PAUSE`, or of a shutdown that fails.
    Pause,
}

impl Block {
    pub(super) fn moves(&self) -> bool {
        matches!(self.manner, Manner::Moves)
    }
}

impl Error {
    pub(super) const SYNTAX: Self = Self::Fixed("ERR syntax error");
    pub(super) const NOT_INTEGER: Self = Self::Fixed("ERR value is not an integer or out of range");
    pub(super) const NOT_FLOAT: Self = Self::Fixed("ERR value is not a valid float");
    pub(super) const NO_SUCH_KEY: Self = Self::Fixed("ERR no such key");
    pub(super) const ARITY: Self = Self::InCommand("ERR wrong number of arguments for");
    pub(super) const EXPIRE_TIME: Self = Self::InCommand("ERR invalid expire time in");
    pub(super) const TOO_LONG: Self =
        Self::Fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    pub(super) const OUT_OF_MEMORY: Self =
        Self::Fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub(super) const BUSY: Self = Self::Fixed(
        "BUSY Valkey is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
    );

    /// Waits until any of the command's keys holds a `kind`.
    pub(super) fn block(kind: Kind, timeout: Option<Duration>) -> Self {
        Self::Block(Block { kind, timeout, manner: Manner::Takes })
    }

    /// Waits until the command's first key holds a list, to move an element from.
    pub(super) fn block_to_move(timeout: Option<Duration>) -> Self {
        Self::Block(Block { kind: Kind::List, timeout, manner: Manner::Moves })
    }

    /// Waits until any of the command's keys holds a stream that has more entries.
    pub(super) fn block_on_streams(timeout: Option<Duration>, manner: Manner) -> Self {
        Self::Block(Block { kind: Kind::Stream, timeout, manner })
    }

    pub(super) fn text(text: String) -> Self {
        Self::Composed(text.into_bytes().into())
    }

    /// An error that repeats an argument.
    pub(super) fn quoting(before: &str, argument: &[u8], after: &str) -> Self {
        let argument = excerpt(argument, MAX_QUOTED);
        Self::Composed([before.as_bytes(), argument, after.as_bytes()].concat().into())
    }

    /// For a subcommand whose options make no sense.
    pub(super) fn misuse(args: Args<'_>) -> Self {
        let command = args.command.name.split('|').next().unwrap_or_default();
        let advice = format!("'. Try {} HELP.", command.to_ascii_uppercase());
        Self::quoting(
            "ERR unknown subcommand or wrong number of arguments for '",
            &args[1],
            &advice,
        )
    }

    /// The line that a client gets. The encoder keeps it to one line, whatever it quotes.
    #[cold]
    pub(super) fn message(&self, command: &str) -> Vec<u8> {
        match self {
            Self::Fixed(text) => text.as_bytes().into(),
            Self::Composed(text) | Self::Diverted(text) => text.to_vec(),
            Self::InCommand(text) => format!("{text} '{command}' command").into(),
            Self::Block(_) | Self::Hold(_) | Self::NeedsGate => {
                format!("ERR '{command}' cannot wait here").into()
            }
        }
    }
}

impl From<ReplyTooLarge> for Error {
    fn from(_: ReplyTooLarge) -> Self {
        Self::Fixed("ERR the reply would take more than 1 GiB of memory")
    }
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Self::Fixed("WRONGTYPE Operation against a key holding the wrong kind of value")
    }
}

impl From<Closed> for Error {
    fn from(_: Closed) -> Self {
        Self::Hold(Hold::Gate)
    }
}

/// At most `limit` bytes of `text`, and like Valkey nothing from a NUL on.
pub(super) fn excerpt(text: &[u8], limit: usize) -> &[u8] {
    &text[..text.iter().take(limit).take_while(|&&byte| byte != 0).count()]
}
