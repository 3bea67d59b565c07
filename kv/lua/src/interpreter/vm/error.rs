//! Errors on their way from Rust to Lua.

pub(crate) type Result<T = ()> = std::result::Result<T, Error>;

/// What Lua raises when an allocation is refused.
pub(crate) const OUT_OF_MEMORY: &[u8] = b"not enough memory";

#[derive(Debug)]
pub(crate) enum Error {
    /// Raised as a string, after the position of the caller.
    Message(String),
    /// Raised as `bad argument #1 to 'name' (reason)`.
    Argument(usize, String),
    /// Raised as a table with this `err`.
    Reply(&'static str),
    /// The value is in the registry: see [`Stack::throw`](super::Stack::throw).
    Thrown,
    Memory,
    /// The frame has no more room.
    Stack,
    Killed,
}

impl Error {
    pub(crate) fn message(text: impl Into<String>) -> Self {
        Self::Message(text.into())
    }

    pub(crate) fn argument(position: usize, reason: impl Into<String>) -> Self {
        Self::Argument(position, reason.into())
    }
}
