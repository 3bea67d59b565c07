//! How a task with work in arrears shares its core with the clients.
//!
//! A task that does one fixed step and yields gets one step for each round of all busy clients, so
//! the more clients make work for it, the less it does. A paced task instead runs for a time in
//! proportion to the clients' round, and that proportion grows for as long as it stays behind.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::yield_now;

/// Enough that yielding costs little, and too short for a client to notice.
const SHORTEST: Duration = Duration::from_micros(250);

/// A slice is longer than this only if the clients' own round is.
const LONG: Duration = Duration::from_millis(25);

/// After this long in arrears, a task takes as much of the core as the clients do.
const PARITY: Duration = Duration::from_millis(100);

/// The least and the most that it takes, as multiples of the clients' time.
const SHARES: (f64, f64) = (0.25, 3.0);

thread_local! {
    /// The slices of all the core's paced tasks. They must not take each other's time for clients'.
    static PACED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// One spell of being behind. A task makes a new one once it has caught up.
#[derive(Debug)]
pub struct Pace {
    began: Instant,
    resumed: Instant,
    slice: Duration,
}

impl Pace {
    /// Begins a spell.
    #[expect(clippy::new_without_default, reason = "it reads the clock")]
    pub fn new() -> Self {
        let now = Instant::now();
        Self { began: now, resumed: now, slice: SHORTEST }
    }

    /// To be called between steps of the work. It yields if the task's slice is over.
    pub async fn step(&mut self) {
        let paused = Instant::now();
        if paused - self.resumed < self.slice {
            return;
        }
        // The task may have waited for something in between, which is no use of the core.
        let paced = PACED.get() + (paused - self.resumed).min(2 * self.slice);
        PACED.set(paced);
        yield_now().await;
        self.resumed = Instant::now();
        let clients = (self.resumed - paused).saturating_sub(PACED.get() - paced);
        self.slice = next_slice(self.slice, clients, self.resumed - self.began);
    }
}

/// It at most doubles, so that one slow command earns the task no long slice.
fn next_slice(last: Duration, clients: Duration, behind_for: Duration) -> Duration {
    let share = behind_for.div_duration_f64(PARITY).clamp(SHARES.0, SHARES.1);
    clients.mul_f64(share).min(clients.max(LONG)).min(2 * last).max(SHORTEST)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slice_follows_the_clients_round_and_the_time_in_arrears() {
        let ms = Duration::from_millis;
        let settled = |round, behind| {
            (0..20).fold(SHORTEST, |last, _| next_slice(last, ms(round), ms(behind)))
        };
        assert_eq!([0, 100, 5000].map(|behind| settled(4, behind)), [ms(1), ms(4), ms(12)]);
        assert_eq!([0, 20, 400].map(|round| settled(round, 5000)), [SHORTEST, LONG, ms(400)]);
        assert_eq!(next_slice(SHORTEST, ms(2000), ms(5000)), 2 * SHORTEST);
    }
}
