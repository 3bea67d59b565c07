//! What a core does when it has no work.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

/// The longest that an adaptive core spins without credit: a few times the cost of a sleep and a wake-up.
const LONGEST_SPIN: Duration = Duration::from_micros(100);

/// Each piece of work that comes with no sleep adds this much to the next spin, up to a limit. Two ends
/// that poll would otherwise both fall asleep at the first hiccup, and each be too slow for the other.
const CREDIT: Duration = Duration::from_micros(1);
const MOST_CREDIT: Duration = Duration::from_micros(900);

/// What a core does when it has no work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PollMode {
    /// Spins, with no system call under io_uring. The lowest latency, at the price of a whole CPU.
    Busy,
    /// Blocks at once. The least CPU.
    Sleep,
    /// Spins for 100 µs after work, then blocks. It spins for less while that does not pay, and for up
    /// to 1 ms after much work with no sleep.
    #[default]
    Adaptive,
}

impl PollMode {
    fn name(self) -> &'static str {
        match self {
            Self::Busy => "busy",
            Self::Sleep => "sleep",
            Self::Adaptive => "adaptive",
        }
    }
}

impl fmt::Display for PollMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for PollMode {
    type Err = ParsePollModeError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        [Self::Busy, Self::Sleep, Self::Adaptive]
            .into_iter()
            .find(|mode| text.eq_ignore_ascii_case(mode.name()))
            .ok_or(ParsePollModeError(()))
    }
}

/// A text names no [`PollMode`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the poll mode must be busy, sleep or adaptive")]
pub struct ParsePollModeError(());

/// Decides between spinning and sleeping.
pub(crate) struct Idle {
    mode: PollMode,
    last_work: Instant,
    spin: Duration,
    credit: Duration,
}

impl Idle {
    pub(crate) fn new(mode: PollMode, now: Instant) -> Self {
        Self { mode, last_work: now, spin: LONGEST_SPIN, credit: Duration::ZERO }
    }

    pub(crate) fn worked(&mut self, now: Instant) {
        self.last_work = now;
        self.credit = MOST_CREDIT.min(self.credit + CREDIT);
    }

    pub(crate) fn should_sleep(&self, now: Instant) -> bool {
        match self.mode {
            PollMode::Busy => false,
            PollMode::Sleep => true,
            PollMode::Adaptive => now - self.last_work >= self.spin + self.credit,
        }
    }

    /// Learns from a sleep whether a full spin would have avoided it.
    pub(crate) fn woke(&mut self, now: Instant) {
        self.credit = Duration::ZERO;
        self.spin = if now - self.last_work <= LONGEST_SPIN { LONGEST_SPIN } else { self.spin / 2 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adaptive_spins_only_while_it_pays() {
        let mut now = Instant::now();
        let mut idle = Idle::new(PollMode::Adaptive, now);
        let soon = LONGEST_SPIN / 2;
        assert!(!idle.should_sleep(now + soon));
        assert!(idle.should_sleep(now + LONGEST_SPIN));

        for _ in 0..20 {
            now += Duration::from_secs(1);
            idle.woke(now);
            idle.worked(now);
        }
        assert!(idle.should_sleep(now + 2 * CREDIT));

        now += soon;
        idle.woke(now);
        idle.worked(now);
        assert!(!idle.should_sleep(now + soon));
    }

    #[test]
    fn steady_work_earns_a_longer_spin_until_the_next_sleep() {
        let now = Instant::now();
        let mut idle = Idle::new(PollMode::Adaptive, now);
        (0..10_000).for_each(|_| idle.worked(now));
        assert!(!idle.should_sleep(now + 9 * LONGEST_SPIN));
        assert!(idle.should_sleep(now + 10 * LONGEST_SPIN));
        idle.woke(now);
        assert!(idle.should_sleep(now + LONGEST_SPIN));
    }
}
