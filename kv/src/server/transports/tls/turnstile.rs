//! The bound on how much of a core handshakes take from its clients.
//!
//! Their steps run in the order in which they came, and each is followed by a rest as long as
//! itself. So they get half of the core at most, a millisecond or one step at a time.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use rdma_kv_runtime::time::sleep;

/// Rests are saved up until they come to this much, so that each is worth a timer.
const SHORTEST_REST: Duration = Duration::from_millis(1);

thread_local! {
    /// Resolves when the last in the queue has had its turn, or has left.
    static LAST: Cell<Option<oneshot::Receiver<()>>> = const { Cell::new(None) };
    static RESTED_AT: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// The right to compute, until this is dropped.
pub(super) struct Turn {
    began: Instant,
    _next: oneshot::Sender<()>,
}

pub(super) async fn pass() -> Turn {
    let (next, last) = oneshot::channel();
    if let Some(previous) = LAST.replace(Some(last)) {
        let _ = previous.await;
    }
    // After one has left the queue, two may be here at once.
    while let owed = rest_owed()
        && owed > SHORTEST_REST
    {
        sleep(owed).await;
    }
    Turn { began: Instant::now(), _next: next }
}

fn rest_owed() -> Duration {
    RESTED_AT.get().map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()))
}

impl Drop for Turn {
    fn drop(&mut self) {
        let start = RESTED_AT.get().map_or(self.began, |at| at.max(self.began));
        RESTED_AT.set(Some(start + 2 * self.began.elapsed()));
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::thread;

    use futures::future::join_all;
    use rdma_kv_runtime::block_on;

    use super::*;

    #[test]
    fn steps_keep_their_order_and_take_half_of_the_time_at_most() {
        const STEP: Duration = Duration::from_millis(2);
        let (order, started) = (RefCell::new(Vec::new()), Instant::now());
        let step = async |number| {
            let _turn = pass().await;
            thread::sleep(STEP);
            order.borrow_mut().push(number);
        };
        block_on(join_all((0..20).map(step))).unwrap();
        assert_eq!(order.into_inner(), Vec::from_iter(0..20));
        assert!(started.elapsed() >= 38 * STEP, "{:?}", started.elapsed());
    }
}
