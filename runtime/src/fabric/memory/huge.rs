//! Whether new memory should have huge pages.
//!
//! They take fewer faults to fill and fewer entries in the CPU's and a device's tables, so as a rule it
//! should. But a virtual machine may have handed all its free huge pages back to its host, and then
//! filling them is many times slower than filling small ones. So a first touch is timed now and then.

use std::time::Duration;

pub(super) const HUGE_PAGE: usize = 2 << 20;

/// About what small pages take to fill as much. A huge page that is at hand takes a tenth of it.
const SLOW: Duration = Duration::from_micros(1500);

/// One slow touch may be a thread that has lost its CPU.
const SLOW_IN_A_ROW: u32 = 2;

/// The bytes that are mapped from one timing to the next, with huge pages and without.
const WHILE_FAST: usize = 32 << 20;
const WHILE_SLOW: usize = 256 << 20;

pub(super) struct HugePages {
    slow_in_a_row: u32,
    until_timing: usize,
}

#[derive(Debug, PartialEq)]
pub(super) enum Advice {
    Small,
    Huge,
    /// Huge, and [report](HugePages::timed) how long the first of them takes.
    Timed,
}

impl HugePages {
    pub(super) const fn new() -> Self {
        Self { slow_in_a_row: 0, until_timing: 0 }
    }

    pub(super) fn advise(&mut self, len: usize) -> Advice {
        let is_due = self.until_timing == 0 && len >= HUGE_PAGE;
        self.until_timing = self.until_timing.saturating_sub(len);
        match self.slow_in_a_row {
            _ if is_due => Advice::Timed,
            SLOW_IN_A_ROW.. => Advice::Small,
            _ => Advice::Huge,
        }
    }

    pub(super) fn timed(&mut self, first_touch: Duration) {
        self.slow_in_a_row =
            if first_touch > SLOW { self.slow_in_a_row.saturating_add(1) } else { 0 };
        self.until_timing = match self.slow_in_a_row {
            0 => WHILE_FAST,
            SLOW_IN_A_ROW.. => WHILE_SLOW,
            _ => 0,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Maps 1 GiB in segments of 4 MiB, and returns how many had small pages.
    fn small_ones(pages: &mut HugePages, mut first_touch: impl FnMut() -> u64) -> usize {
        let mut is_small = || {
            let advice = pages.advise(4 << 20);
            if advice == Advice::Timed {
                pages.timed(Duration::from_millis(first_touch()));
            }
            advice == Advice::Small
        };
        (0..256).filter(|_| is_small()).count()
    }

    #[test]
    fn small_pages_are_used_only_for_as_long_as_huge_ones_are_slow() {
        let (pages, mut hiccups) = (&mut HugePages::new(), [50, 0].into_iter().cycle());
        assert_eq!(small_ones(pages, || 1), 0);
        assert_eq!(small_ones(pages, || hiccups.next().unwrap()), 0);
        assert!(small_ones(pages, || 15) >= 240);
        assert!(small_ones(pages, || 0) <= 64);
        assert_eq!(small_ones(pages, || 0), 0);
    }
}
