//! The times that something kept a core for longer than `latency-monitor-threshold`.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::pin::pin;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};

use super::Rulebook;
use crate::config::Config;

/// The samples that are kept of each event.
const HISTORY: usize = 160;

/// By the name of the event.
#[derive(Default)]
pub(crate) struct Spikes(Mutex<BTreeMap<&'static str, Series>>);

/// All times are in milliseconds.
#[derive(Clone, Default)]
pub(crate) struct Series {
    /// Oldest first, and never empty: a Unix time in seconds, and the longest spike in that second.
    pub(crate) samples: VecDeque<(u64, u64)>,
    pub(crate) longest: u64,
    pub(crate) sum: u64,
    pub(crate) count: u64,
}

impl Spikes {
    pub(crate) fn lock(&self) -> MutexGuard<'_, BTreeMap<&'static str, Series>> {
        self.0.lock()
    }

    pub(crate) fn note(&self, event: &'static str, elapsed: Duration, config: &Config) {
        if config.spike_threshold().is_none_or(|threshold| elapsed < threshold) {
            return;
        }
        let (mut all, millis) = (self.0.lock(), elapsed.as_millis() as u64);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let Series { samples, longest, sum, count } = all.entry(event).or_default();
        (*longest, *sum, *count) = (millis.max(*longest), *sum + millis, *count + 1);
        match samples.back_mut() {
            Some((second, worst)) if *second == now => *worst = millis.max(*worst),
            _ => samples.push_back((now, millis)),
        }
        if samples.len() > HISTORY {
            samples.pop_front();
        }
    }

    /// Runs a task, and takes each turn of it for an `event`. That is how long its core's clients wait.
    pub(crate) async fn time<F: Future>(
        &self,
        event: &'static str,
        rulebook: &Rulebook,
        task: F,
    ) -> F::Output {
        let mut task = pin!(task);
        poll_fn(|cx| {
            let started = Instant::now();
            let poll = task.as_mut().poll(cx);
            self.note(event, started.elapsed(), &rulebook.rules().config);
            poll
        })
        .await
    }
}
