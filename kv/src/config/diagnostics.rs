//! The settings by which the server tells of its own work.

use std::fmt::{self, Display};
use std::str::FromStr;

use super::values::Reason;

/// One of the logs of `COMMANDLOG`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Log {
    Slow,
    LargeRequest,
    LargeReply,
}

/// No log of commands or refusals keeps more entries, whatever its setting says.
pub(crate) const MAX_LOG_LEN: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct LogLimits {
    /// In microseconds or bytes, or -1 to log nothing.
    pub(crate) threshold: i64,
    pub(crate) len: usize,
}

/// Who may use a command that could harm the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Allowed {
    Nobody,
    Local,
    Everybody,
}

impl FromStr for Allowed {
    type Err = Reason;

    fn from_str(text: &str) -> Result<Self, Reason> {
        let known = [Self::Nobody, Self::Everybody, Self::Local];
        let found = known.into_iter().find(|it| text.eq_ignore_ascii_case(&it.to_string()));
        found.ok_or("argument(s) must be one of the following: no, yes, local".into())
    }
}

impl Display for Allowed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Nobody => "no",
            Self::Local => "local",
            Self::Everybody => "yes",
        })
    }
}

pub(super) fn percentiles(text: &str) -> Result<Vec<f64>, Reason> {
    const MOST: usize = 100;
    let percentile = |word: &str| match word.parse() {
        Ok(percent @ 0.0..=100.0) => Ok(percent),
        _ => Err(Reason::from("each percentile must be a number from 0 to 100")),
    };
    if text.split_ascii_whitespace().count() > MOST {
        return Err(format!("there may be at most {MOST} percentiles"));
    }
    text.split_ascii_whitespace().map(percentile).collect()
}
