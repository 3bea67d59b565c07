//! A timer that repeats.

use std::time::{Duration, Instant};

use super::sleep::after;
use super::{Sleep, sleep_until};

/// Ticks now, and then every `period`.
///
/// # Panics
///
/// If `period` is zero.
pub fn interval(period: Duration) -> Interval {
    assert!(!period.is_zero(), "an interval's period must not be zero");
    Interval { next: sleep_until(Instant::now()), period }
}

/// Ticks on a fixed grid, which does not drift. Ticks that were missed are skipped, not caught up.
#[derive(Debug)]
pub struct Interval {
    next: Sleep,
    period: Duration,
}

impl Interval {
    /// Waits for the next tick, and returns the time at which it was due.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no tick is used up.
    pub async fn tick(&mut self) -> Instant {
        (&mut self.next).await;
        let (due, now) = (self.next.deadline(), Instant::now());
        let into_period = (now - due).as_nanos() % self.period.as_nanos();
        let into_period = Duration::from_nanos(into_period as u64);
        self.next = sleep_until(after(now - into_period, self.period));
        due
    }
}
