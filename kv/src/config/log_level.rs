//! How much is logged.

use std::str::FromStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracing::level_filters::LevelFilter;

const LEVELS: [(&str, LevelFilter); 5] = [
    ("debug", LevelFilter::TRACE),
    ("verbose", LevelFilter::DEBUG),
    ("notice", LevelFilter::INFO),
    ("warning", LevelFilter::WARN),
    ("nothing", LevelFilter::OFF),
];

/// Only the subscriber of a server that has its process to itself reads it.
static LEVEL: AtomicUsize = AtomicUsize::new(LogLevel::NOTICE.0);

/// A value of `loglevel`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LogLevel(usize);

impl LogLevel {
    pub(crate) const NOTICE: Self = Self(2);

    pub(crate) fn name(self) -> &'static str {
        LEVELS[self.0].0
    }

    pub(crate) fn apply(self) {
        LEVEL.store(self.0, Relaxed);
    }

    /// The level that was applied last.
    pub(crate) fn in_force() -> LevelFilter {
        LEVELS[LEVEL.load(Relaxed)].1
    }
}

impl FromStr for LogLevel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        LEVELS.iter().position(|(name, _)| text.eq_ignore_ascii_case(name)).map(Self).ok_or_else(
            || {
                format!(
                    "argument(s) must be one of the following: {}",
                    LEVELS.map(|(name, _)| name).join(", ")
                )
            },
        )
    }
}
