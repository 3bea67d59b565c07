use std::cell::RefCell;
use std::future::pending;
use std::time::{Duration, Instant};

use futures::future::join_all;
use rdma_kv_runtime::time::*;
use rdma_kv_runtime::{spawn, yield_now};

use crate::everywhere;

const MS: Duration = Duration::from_millis(1);

#[test]
fn timers_never_fire_early() {
    everywhere(async || {
        let start = Instant::now();
        let fired = RefCell::new(0);
        join_all([9, 1, 5, 0, 3].map(async |n| {
            sleep_until(start + MS * n).await;
            assert!(start.elapsed() >= MS * n);
            *fired.borrow_mut() += 1;
        }))
        .await;
        assert_eq!(fired.take(), 5);
    });
}

#[rdma_kv_runtime::test]
async fn timeout_gives_whichever_ends_first() {
    assert!(timeout(MS, pending::<()>()).await.is_err());
    assert_eq!(timeout(Duration::ZERO, async { 1 }).await, Ok(1));
    assert_eq!(timeout(Duration::MAX, sleep(MS)).await, Ok(()));
}

#[rdma_kv_runtime::test]
async fn timers_fire_while_tasks_spin() {
    let spinner = spawn(async {
        loop {
            yield_now().await;
        }
    });
    sleep(MS).await;
    assert!(!spinner.is_finished());
}

#[rdma_kv_runtime::test]
async fn an_interval_skips_missed_ticks_and_keeps_its_grid() {
    let mut ticks = interval(MS * 2);
    let first = ticks.tick().await;
    std::thread::sleep(MS * 20);
    ticks.tick().await;
    let later = ticks.tick().await - first;
    assert!(later >= MS * 20);
    assert_eq!(later.as_nanos() % (MS * 2).as_nanos(), 0);
}
