//! How a call fails, and what that says about whether it ran.

use std::io;

/// The result of a call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. A time-out is one of the first two, with the kind `TimedOut`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No connection could be made, or it was lost first. The command did not run.
    #[error("{0}")]
    Unsent(io::Error),
    /// The command was sent, but no reply came. It may have run, or may still run.
    #[error("{0}; the command may have run")]
    Unanswered(io::Error),
    /// The server replied with this error, which starts with its code.
    #[error("{0}")]
    Server(String),
    /// The command ran, but its reply is not of the type that was asked for.
    #[error("the reply is {found}, and not {expected}")]
    #[non_exhaustive]
    Type {
        /// What was asked for.
        expected: &'static str,
        /// What came.
        found: &'static str,
    },
    /// A value does not fit in the memory that was given for it.
    #[error("the value needs {needed} bytes")]
    #[non_exhaustive]
    TooSmall {
        /// Its length.
        needed: usize,
    },
    /// A URL or a command cannot be used, for this reason.
    #[error("{0}")]
    Invalid(String),
}

impl Error {
    /// One for each call that the same failure ends.
    pub(super) fn duplicate(&self) -> Self {
        match self {
            Self::Unsent(error) => Self::Unsent(duplicate(error)),
            Self::Unanswered(error) => Self::Unanswered(duplicate(error)),
            Self::Server(text) => Self::Server(text.clone()),
            &Self::Type { expected, found } => Self::Type { expected, found },
            &Self::TooSmall { needed } => Self::TooSmall { needed },
            Self::Invalid(text) => Self::Invalid(text.clone()),
        }
    }
}

pub(super) fn duplicate(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

pub(super) fn timed_out(what: &str, limit: std::time::Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("{what} within {limit:?}"))
}
