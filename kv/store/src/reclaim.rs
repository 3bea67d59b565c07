//! Frees large things away from the cores that serve clients.
//!
//! The more garbage waits, the more threads free it, up to one for each core. Freeing a thing takes
//! less time than making it did, so the cores cannot outrun them, and never have to free it themselves.

use std::collections::VecDeque;

use parking_lot::Mutex;
use rdma_kv_runtime::Handle;

/// Below this size, freeing something costs less than handing it to another thread.
const MIN_BYTES: usize = 1 << 20;

/// Each time that this much more is waiting, one more thread helps.
const BYTES_PER_THREAD: usize = 64 << 20;

static HEAP: Mutex<Heap> =
    Mutex::new(Heap { garbage: VecDeque::new(), pending: 0, bytes: 0, collectors: 0 });

struct Heap {
    garbage: VecDeque<(Box<dyn Send>, usize)>,
    /// The number and the size of the things that wait or are being freed.
    pending: usize,
    bytes: usize,
    collectors: usize,
}

/// Empties the heap when it is dropped: on a helper thread, or at once if there can be none.
struct Collector;

impl Drop for Collector {
    fn drop(&mut self) {
        let mut heap = HEAP.lock();
        while let Some((garbage, bytes)) = heap.garbage.pop_front() {
            parking_lot::MutexGuard::unlocked(&mut heap, || drop(garbage));
            (heap.pending, heap.bytes) = (heap.pending - 1, heap.bytes - bytes);
        }
        heap.collectors -= 1;
    }
}

/// Drops `garbage`, which owns about `bytes` of memory, on a helper thread if that is worth it.
pub(super) fn dispose(garbage: impl Send + 'static, bytes: usize) {
    if bytes >= MIN_BYTES
        && let Some(runtime) = Handle::try_current()
    {
        let mut heap = HEAP.lock();
        heap.garbage.push_back((Box::new(garbage), bytes));
        (heap.pending, heap.bytes) = (heap.pending + 1, heap.bytes + bytes);
        if heap.collectors < heap.bytes.div_ceil(BYTES_PER_THREAD).min(runtime.cores()) {
            heap.collectors += 1;
            drop(heap);
            let collector = Collector;
            drop(runtime.spawn_blocking(move || drop(collector)));
        }
    }
}

/// The number of values that wait to be freed in the background.
pub fn pending_frees() -> usize {
    HEAP.lock().pending
}
