//! The values of the settings for snapshots and replication.

use std::fmt::{self, Display};

use super::values::Reason;

/// Save once `seconds` have passed since the last save, if there have been `changes`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SaveRule {
    pub(crate) seconds: u64,
    pub(crate) changes: u64,
}

impl SaveRule {
    pub(super) const DEFAULTS: [Self; 3] = [
        Self { seconds: 3600, changes: 1 },
        Self { seconds: 300, changes: 100 },
        Self { seconds: 60, changes: 10_000 },
    ];

    pub(super) fn list(text: &str) -> Result<Vec<Self>, Reason> {
        let numbers: Option<Vec<u64>> =
            text.split_ascii_whitespace().map(|number| number.parse().ok()).collect();
        match numbers.as_deref().map(<[_]>::as_chunks) {
            Some((pairs, [])) if pairs.iter().all(|pair| pair[0] > 0) => {
                Ok(pairs.iter().map(|&[seconds, changes]| Self { seconds, changes }).collect())
            }
            _ => Err("Invalid save parameters".into()),
        }
    }
}

impl Display for SaveRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.seconds, self.changes)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Primary {
    /// A host name, an IP address, or the path of a socket.
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl Primary {
    /// `NO ONE` is none.
    pub(crate) fn parse(host: &str, port: &str) -> Result<Option<Self>, Reason> {
        if host.eq_ignore_ascii_case("no") && port.eq_ignore_ascii_case("one") {
            return Ok(None);
        }
        Ok(Some(Self {
            host: Self::host(host)?,
            port: port.parse().map_err(|_| "Invalid master port")?,
        }))
    }

    /// Text that cannot break a field of `INFO`.
    pub(crate) fn host(text: &str) -> Result<String, Reason> {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b",=".contains(&byte);
        if !(1..=255).contains(&text.len()) || !text.bytes().all(is_plain) {
            return Err(
                "a host has 1 to 255 printable characters, and no space, comma or equals sign"
                    .into(),
            );
        }
        Ok(text.into())
    }
}

impl Display for Primary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
