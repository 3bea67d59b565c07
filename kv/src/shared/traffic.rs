//! Counts of what the server has done, kept by each core and added up when asked for.

use std::collections::BTreeMap;
use std::sync::Once;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::warn;

use super::Reason;
use super::histogram::{Distribution, Histogram};

/// Scripts can make up codes. Any further ones are counted only in the total.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_LEN: usize = 32;

pub(crate) struct Traffic {
    cores: Box<[CoreTraffic]>,
    pub(crate) events: Mutex<Events>,
    /// Commands, and bytes in and out, in the last second.
    pub(crate) rates: Mutex<[u64; 3]>,
    pub(crate) peak_memory: AtomicUsize,
}

/// What is rare enough to be counted in one place.
#[derive(Clone, Default)]
pub(crate) struct Events {
    pub(crate) connections: u64,
    pub(crate) refused_clients: u64,
    pub(crate) evicted_clients: u64,
    pub(crate) over_input_limit: u64,
    pub(crate) over_output_limit: u64,
    pub(crate) full_syncs: u64,
    pub(crate) syncs_by_read: u64,
    pub(crate) partial_syncs: u64,
    pub(crate) refused_partial_syncs: u64,
    /// By [`Reason`].
    pub(crate) denials: [u64; Reason::ALL.len()],
    pub(crate) errors: u64,
    pub(crate) errors_by_code: BTreeMap<String, u64>,
}

/// On cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct CoreTraffic {
    /// By their rows' `id`.
    pub(crate) commands: Box<[CommandTraffic]>,
    pub(crate) reads: Counter,
    pub(crate) writes: Counter,
    pub(crate) bytes_in: Counter,
    pub(crate) bytes_out: Counter,
    /// Bytes of large values that went straight between the store and a transport, and that were copied.
    pub(crate) uncopied: Counter,
    pub(crate) copied: Counter,
}

#[derive(Default)]
pub(crate) struct CommandTraffic {
    pub(crate) calls: Counter,
    pub(crate) nanos: Counter,
    pub(crate) failed: Counter,
    pub(crate) rejected: Counter,
    pub(crate) latencies: Histogram,
}

/// Only one core changes it, so adding needs no atomic read-modify-write.
#[derive(Default)]
pub(crate) struct Tally(AtomicU64);

/// A tally that any core can reset.
#[derive(Default)]
pub(crate) struct Counter {
    total: Tally,
    at_reset: AtomicU64,
}

impl Traffic {
    pub(super) fn new(cores: usize, commands: usize) -> Self {
        let commands = || (0..commands).map(|_| CommandTraffic::default()).collect();
        Self {
            cores: (0..cores)
                .map(|_| CoreTraffic { commands: commands(), ..CoreTraffic::default() })
                .collect(),
            events: Mutex::default(),
            rates: Mutex::default(),
            peak_memory: AtomicUsize::new(0),
        }
    }

    pub(crate) fn core(&self, core: usize) -> &CoreTraffic {
        &self.cores[core]
    }

    pub(crate) fn total(&self, counter: impl Fn(&CoreTraffic) -> &Counter) -> u64 {
        self.cores.iter().map(|core| counter(core).get()).sum()
    }

    pub(crate) fn commands(&self) -> u64 {
        self.cores.iter().map(CoreTraffic::calls).sum()
    }

    /// How long the calls of the command with this `id` have taken.
    pub(crate) fn latencies(&self, id: usize) -> Distribution {
        Distribution::of(self.cores.iter().map(|core| &core.commands[id].latencies))
    }

    pub(crate) fn count_error(&self, message: &[u8]) {
        let word = message.split(|&byte| byte == b' ').next().unwrap_or_default();
        let is_code = (1..=MAX_CODE_LEN).contains(&word.len())
            && word.iter().all(|&it| it.is_ascii_alphanumeric() || it == b'_');
        let code = str::from_utf8(word).ok().filter(|_| is_code).unwrap_or("ERR");
        let events = &mut *self.events.lock();
        events.errors += 1;
        if let Some(count) = events.errors_by_code.get_mut(code) {
            *count += 1;
        } else if events.errors_by_code.len() < MAX_ERROR_CODES {
            events.errors_by_code.insert(code.into(), 1);
        }
    }

    pub(crate) fn reset(&self) {
        *self.events.lock() = Events::default();
        self.peak_memory.store(0, Relaxed);
        for core in &self.cores {
            let commands = core.commands.iter().flat_map(|it| {
                [&it.calls, &it.nanos, &it.failed, &it.rejected]
                    .into_iter()
                    .chain(it.latencies.counters())
            });
            for counter in commands.chain([
                &core.reads,
                &core.writes,
                &core.bytes_in,
                &core.bytes_out,
                &core.uncopied,
                &core.copied,
            ]) {
                counter.at_reset.store(counter.total.get(), Relaxed);
            }
        }
    }
}

impl CoreTraffic {
    pub(crate) fn count_large(&self, uncopied: usize, copied: usize) {
        static WARNING: Once = Once::new();
        self.uncopied.add(uncopied);
        if copied > 0 {
            self.copied.add(copied);
            WARNING.call_once(|| warn!("some large values are copied, since the locked-memory limit has no room for them (raise it with ulimit -l), or the device needs that (see INFO rdma)"));
        }
    }

    pub(crate) fn calls(&self) -> u64 {
        self.commands.iter().map(|command| command.calls.get()).sum()
    }
}

impl CommandTraffic {
    #[inline]
    pub(crate) fn record(&self, calls: usize, failed: usize, elapsed: Duration) {
        self.calls.add(calls);
        self.nanos.add(elapsed.as_nanos() as usize);
        if failed > 0 {
            self.failed.add(failed);
        }
    }
}

impl Tally {
    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set(&self, count: usize) {
        self.0.store(count as u64, Relaxed);
    }

    #[inline]
    pub(crate) fn add(&self, count: usize) {
        self.0.store(self.get() + count as u64, Relaxed);
    }
}

impl Counter {
    pub(crate) fn get(&self) -> u64 {
        self.total.get().saturating_sub(self.at_reset.load(Relaxed))
    }

    #[inline]
    pub(crate) fn add(&self, count: usize) {
        self.total.add(count);
    }
}
