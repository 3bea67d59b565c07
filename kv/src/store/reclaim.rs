//! Frees large things away from the cores that serve clients.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rdma_kv_runtime::{Handle, spawn_blocking};

/// Below this size, freeing something costs less than handing it to another thread.
const MIN_BYTES: usize = 1 << 20;

/// With this many frees waiting, the caller frees its own, so garbage cannot outrun the freeing.
const MAX_WAITING: usize = 64;

static WAITING: AtomicUsize = AtomicUsize::new(0);

/// A place among the waiting frees.
struct Ticket;

impl Ticket {
    fn take() -> Option<Self> {
        let next = |waiting| (waiting < MAX_WAITING).then_some(waiting + 1);
        WAITING.fetch_update(Relaxed, Relaxed, next).ok().map(|_| Self)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        WAITING.fetch_sub(1, Relaxed);
    }
}

/// Drops `garbage`, which owns about `bytes` of memory, on a helper thread if that is worth it.
pub(super) fn dispose(garbage: impl Send + 'static, bytes: usize) {
    if bytes >= MIN_BYTES
        && Handle::try_current().is_some()
        && let Some(ticket) = Ticket::take()
    {
        drop(spawn_blocking(move || drop((garbage, ticket))));
    }
}

pub(crate) fn pending_frees() -> usize {
    WAITING.load(Relaxed)
}
