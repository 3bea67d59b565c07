//! How long the calls of one command have taken, to within a sixteenth.

use std::sync::OnceLock;
use std::time::Duration;

use super::traffic::Counter;

/// The times are counted in units of this many nanoseconds.
const UNIT: u64 = 16;

/// Each doubling of the time has this many buckets.
const STEPS: u64 = 16;

/// Enough for two seconds. The last also has all that took longer.
const BUCKETS: usize = 24 * STEPS as usize;

/// One core's. It takes no memory until its command is first called.
#[derive(Default)]
pub(crate) struct Histogram(OnceLock<Box<[Counter]>>);

/// The sum of some histograms.
pub(crate) struct Distribution([u64; BUCKETS]);

impl Histogram {
    /// Counts `calls` that together took `elapsed`, each as their mean.
    pub(crate) fn record(&self, calls: usize, elapsed: Duration) {
        let buckets = self.0.get_or_init(|| (0..BUCKETS).map(|_| Counter::default()).collect());
        let nanos = elapsed.as_nanos() as u64;
        buckets[bucket(if calls > 1 { nanos / calls as u64 } else { nanos })].add(calls);
    }

    pub(super) fn counters(&self) -> &[Counter] {
        self.0.get().map_or(&[], |buckets| buckets)
    }
}

fn bucket(nanos: u64) -> usize {
    let units = nanos / UNIT;
    let doublings = (units | STEPS).ilog2() - STEPS.ilog2();
    ((u64::from(doublings) * STEPS + (units >> doublings)) as usize).min(BUCKETS - 1)
}

/// The shortest time that is beyond a bucket.
fn end(bucket: usize) -> Duration {
    let doublings = (bucket as u64 / STEPS).saturating_sub(1);
    Duration::from_nanos(((bucket as u64 - doublings * STEPS + 1) << doublings) * UNIT)
}

impl Distribution {
    pub(super) fn of<'a>(histograms: impl Iterator<Item = &'a Histogram>) -> Self {
        let mut sums = [0; BUCKETS];
        for histogram in histograms {
            sums.iter_mut().zip(histogram.counters()).for_each(|(sum, it)| *sum += it.get());
        }
        Self(sums)
    }

    pub(crate) fn calls(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Ever longer times, each with the number of calls that took less.
    pub(crate) fn cumulative(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.0.iter().enumerate().filter(|(_, calls)| **calls > 0).scan(
            0,
            |sum, (bucket, calls)| {
                *sum += calls;
                Some((end(bucket), *sum))
            },
        )
    }

    pub(crate) fn percentile(&self, percent: f64) -> Duration {
        let rank = (percent / 100.0 * self.calls() as f64).ceil() as u64;
        self.cumulative().find(|&(_, calls)| calls >= rank).map_or(Duration::ZERO, |it| it.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_just_short_of_the_end_of_its_bucket() {
        for nanos in (0..2000).chain((1..2000).map(|n| n * n * 499)) {
            let end = end(bucket(nanos)).as_nanos() as u64;
            assert!(nanos < end && end <= nanos + (nanos / STEPS).max(UNIT), "{nanos}: {end}");
        }
        assert_eq!(bucket(u64::MAX), BUCKETS - 1);
    }

    #[test]
    fn percentiles_count_the_calls_of_all_cores() {
        let cores = [Histogram::default(), Histogram::default(), Histogram::default()];
        cores[0].record(99, 99 * Duration::from_nanos(1000));
        cores[2].record(1, Duration::from_nanos(2040));
        let all = Distribution::of(cores.iter());
        let nanos = [0.0, 99.0, 99.1, 100.0].map(|it| all.percentile(it).as_nanos());
        assert_eq!((all.calls(), nanos), (100, [1024, 1024, 2048, 2048]));
    }
}
