//! How lately, or how often, a key has been used, in 16 bits.
//!
//! Under an LFU policy a stamp is a logarithmic count of uses in its low byte, and the decay period
//! of its last use in the high one. Otherwise it is the second of the last use, or for a key that has
//! long been idle a coarser time. All of these wrap around, so every stamp is
//! [aged](Clock::aged) within each [`AGEING_PERIOD`].

use super::Tuning;

/// In seconds. Two of them are less than a fine stamp's range, and one less than 256 minutes.
pub(super) const AGEING_PERIOD: u32 = 2 * 60 * 60;

const COARSE: u16 = 1 << 15;
const COARSE_SECONDS: u32 = 512;
const TIME: u32 = COARSE as u32 - 1;

/// About 97 days. Keys that are idle for longer count as equally idle.
const LONGEST_IDLE: u32 = TIME / 2 * COARSE_SECONDS;

/// A new key's count, which lets it outlive keys that have fallen out of use.
const FIRST_COUNT: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp(pub(super) u16);

/// How a key was used on the server that it comes from.
#[derive(Clone, Copy, Debug)]
pub enum History {
    /// The seconds since its last use.
    Idle(u32),
    /// Its logarithmic count of uses.
    Frequency(u8),
}

/// Reads and makes stamps at one moment.
#[derive(Clone, Copy)]
pub(super) struct Clock<'a> {
    pub(super) seconds: u32,
    pub(super) tuning: &'a Tuning,
}

impl Clock<'_> {
    #[inline]
    pub(super) fn first(self) -> Stamp {
        if self.tuning.policy.counts_uses() { self.counting(FIRST_COUNT) } else { self.idle_for(0) }
    }

    /// As [`Clock::first`], unless `history` tells what the policy goes by.
    pub(super) fn imported(self, history: Option<History>) -> Stamp {
        match (history, self.tuning.policy.counts_uses()) {
            (Some(History::Idle(seconds)), false) => self.idle_for(seconds),
            (Some(History::Frequency(count)), true) => self.counting(count),
            _ => self.first(),
        }
    }

    #[inline]
    pub(super) fn used(self, stamp: Stamp) -> Stamp {
        if !self.tuning.policy.counts_uses() {
            return self.idle_for(0);
        }
        let count = self.count(stamp);
        let odds =
            u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(self.tuning.lfu_log_factor);
        self.counting(count.saturating_add((fastrand::u64(..=odds) == 0).into()))
    }

    /// The same meaning, for another period.
    pub(super) fn aged(self, stamp: Stamp) -> Stamp {
        if self.tuning.policy.counts_uses() {
            self.counting(self.count(stamp))
        } else {
            self.idle_for(self.idle(stamp))
        }
    }

    pub(super) fn idle(self, Stamp(stamp): Stamp) -> u32 {
        let since = |now: u32| now.wrapping_sub(stamp.into()) & TIME;
        match stamp & COARSE {
            0 => since(self.seconds),
            _ => {
                since(self.seconds / COARSE_SECONDS) * COARSE_SECONDS
                    + self.seconds % COARSE_SECONDS
            }
        }
    }

    pub(super) fn count(self, Stamp(stamp): Stamp) -> u8 {
        let [period, count] = stamp.to_be_bytes();
        let decay =
            if self.tuning.lfu_decay_time == 0 { 0 } else { self.period().wrapping_sub(period) };
        count.saturating_sub(decay)
    }

    #[inline]
    pub(super) fn idle_for(self, seconds: u32) -> Stamp {
        let then = self.seconds.wrapping_sub(seconds.min(LONGEST_IDLE));
        match seconds {
            ..AGEING_PERIOD => Stamp((then & TIME) as u16),
            _ => Stamp(((then / COARSE_SECONDS) & TIME) as u16 | COARSE),
        }
    }

    pub(super) fn counting(self, count: u8) -> Stamp {
        Stamp(u16::from_be_bytes([self.period(), count]))
    }

    fn period(self) -> u8 {
        (self.seconds / 60 / self.tuning.lfu_decay_time.max(1)) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_the_wrapping_of_the_clock() {
        let tuning = &Tuning::default();
        let mut stamp = Clock { seconds: 30_000, tuning }.first();
        for idle in (0..2 * LONGEST_IDLE).step_by(AGEING_PERIOD as usize - 1) {
            let clock = Clock { seconds: 30_000 + idle, tuning };
            stamp = clock.aged(stamp);
            let slack = if idle < AGEING_PERIOD { 1 } else { COARSE_SECONDS };
            assert!(clock.idle(stamp).abs_diff(idle.min(LONGEST_IDLE)) < slack, "{idle}");
        }
    }

    #[test]
    fn a_count_rises_ever_more_slowly_and_decays() {
        fastrand::seed(1);
        let tuning = &Tuning { policy: "allkeys-lfu".parse().unwrap(), ..Tuning::default() };
        let clock = Clock { seconds: 255 * 60, tuning };
        let stamp = (0..1000).fold(clock.first(), |stamp, _| clock.used(stamp));
        assert!((14..26).contains(&clock.count(stamp)));
        assert_eq!(Clock { seconds: 258 * 60, tuning }.count(stamp), clock.count(stamp) - 3);
    }
}
