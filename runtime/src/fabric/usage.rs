//! What the fabrics hold, across the process.

use std::fs;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Resource, getrlimit};

pub(super) static QUEUE_PAIRS: Gauge = Gauge::new();
pub(super) static MEMORY_REGIONS: Gauge = Gauge::new();
pub(super) static PINNED_BYTES: Gauge = Gauge::new();
/// Those that other threads have been asked to pin.
pub(super) static PROMISED_BYTES: Gauge = Gauge::new();
pub(super) static BUFFERS: Gauge = Gauge::new();
pub(super) static FAILURES: Gauge = Gauge::new();

/// What the fabrics hold, across all the runtimes of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Queue pairs, with those that are still being set up or torn down.
    pub queue_pairs: usize,
    /// Registrations of memory with RDMA devices.
    pub memory_regions: usize,
    /// The bytes that those cover, which count against the locked-memory limit.
    pub pinned_bytes: usize,
    /// Live [`Buffer`](super::Buffer)s, with the runtime's own.
    pub buffers: usize,
    /// Connections that have ended in an error, since the process started.
    pub failures: usize,
}

/// What the fabrics hold now. Memory that has fallen out of use is released within five seconds.
pub fn usage() -> Usage {
    Usage {
        queue_pairs: QUEUE_PAIRS.get(),
        memory_regions: MEMORY_REGIONS.get(),
        pinned_bytes: PINNED_BYTES.get(),
        buffers: BUFFERS.get(),
        failures: FAILURES.get(),
    }
}

/// Whether `bytes` more can be pinned with half of the locked-memory limit still free. That half is
/// for what connections cannot do without.
pub fn can_spare(bytes: usize) -> bool {
    static LIMIT: LazyLock<Option<u64>> = LazyLock::new(locked_memory_limit);
    let pinned = PINNED_BYTES.get() + PROMISED_BYTES.get();
    // With nothing pinned there is no device in use, and nothing will be.
    pinned == 0 || LIMIT.is_none_or(|limit| pinned.saturating_add(bytes) as u64 <= limit / 2)
}

/// The most bytes that this process may pin. There is no limit if `ulimit -l` is unlimited, or the
/// process has `CAP_IPC_LOCK`, as it often does in a container.
pub fn locked_memory_limit() -> Option<u64> {
    static IS_EXEMPT: LazyLock<bool> = LazyLock::new(is_exempt);
    getrlimit(Resource::Memlock).current.filter(|_| !*IS_EXEMPT)
}

fn is_exempt() -> bool {
    const CAP_IPC_LOCK: u32 = 14;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let capabilities = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let bits = capabilities.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    // The capability counts only in the first user namespace, which alone maps every id.
    let ids = fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    bits.is_some_and(|bits| bits >> CAP_IPC_LOCK & 1 == 1) && ids.trim_end().ends_with("4294967295")
}

pub(super) struct Gauge(AtomicUsize);

impl Gauge {
    const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    pub(super) fn add(&self, amount: usize) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub(super) fn subtract(&self, amount: usize) {
        self.0.fetch_sub(amount, Ordering::Relaxed);
    }
}
