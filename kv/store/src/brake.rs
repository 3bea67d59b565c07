//! Slowing down the writers who make work faster than a replica's feed, the append-only file or
//! a snapshot does it.
//!
//! Those wait for a socket or a disk, or run on one core against the writers of all, so no share
//! of their own core keeps them level. Once one of them is far behind, and is still moving, the
//! writes that add to its debt are held to a rate that halves with each further step of debt.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Store;

/// A step of debt, in bytes. A snapshot of much data has larger ones.
pub(super) const STEP: usize = 8 << 20;

/// The brake is off below this many steps.
const FIRST_STEP: usize = 2;

/// The bytes a second that all writers together may add at the first step, and at worst.
const RATES: (u64, u64) = (4 << 30, 64 << 20);

/// Whoever has not moved for this long is not waited for.
pub(super) const STUCK: Duration = Duration::from_secs(1);

/// The longest that one client is held back at a time.
const LONGEST: Duration = Duration::from_secs(1);

/// A client's debts are looked at once they amount to this much.
const WORTH_A_LOOK: usize = 64 << 10;

/// The work that a client's writes have left for others, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Debts {
    /// What its last write has added to the data, and it has yet to [evict](Store::make_room) for.
    pub grown: usize,
    pub(super) journaled: usize,
    pub(super) preserved: usize,
}

impl Debts {
    /// With those of one more write.
    #[inline]
    pub fn then(self, next: Self) -> Self {
        Self {
            grown: next.grown,
            journaled: self.journaled + next.journaled,
            preserved: self.preserved + next.preserved,
        }
    }

    /// Whether they have grown enough to ask [`Store::brake`] about them.
    #[inline]
    pub fn are_worth_a_look(self) -> bool {
        self.journaled + self.preserved >= WORTH_A_LOOK
    }
}

/// When all that has been written under the brake is paid for.
pub(super) struct Brake(Mutex<Instant>);

impl Brake {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }
}

impl Store {
    /// Clears `debts`, but for eviction's, and returns how long their client has to wait.
    pub fn brake(&self, debts: &mut Debts) -> Option<Duration> {
        let price = price(debts.journaled, self.journal.longest_lag() / STEP)
            .max(price(debts.preserved, self.arrears.steps()));
        (debts.journaled, debts.preserved) = (0, 0);
        let (price, now, paid_at) = (price?, Instant::now(), &mut *self.brake.0.lock());
        let wait = (paid_at.saturating_duration_since(now) + price).min(LONGEST);
        *paid_at = now + wait;
        Some(wait)
    }
}

/// The time that `bytes` take, at the rate for so many steps of debt.
fn price(bytes: usize, steps: usize) -> Option<Duration> {
    let halvings = steps.checked_sub(FIRST_STEP).filter(|_| bytes > 0)?.min(63);
    Some(Duration::from_secs_f64(bytes as f64 / (RATES.0 >> halvings).max(RATES.1) as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_halves_with_each_step_down_to_its_floor() {
        let seconds = |steps| price(4 << 30, steps).map(|it| it.as_secs());
        assert_eq!([1, 2, 3, 8, 9000].map(seconds), [None, Some(1), Some(2), Some(64), Some(64)]);
        assert_eq!(price(0, 8), None);
    }
}
