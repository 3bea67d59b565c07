//! Spawning, waking and timers.

use std::pin::pin;
use std::time::Duration;

use criterion::Criterion;
use futures::channel::mpsc;
use futures::{StreamExt, poll};
use rdma_kv_runtime::PollMode;

use crate::executors::{Executor, Ours, Tokio, timed};

pub(crate) fn all(criterion: &mut Criterion) {
    without_waiting(criterion, Ours(PollMode::default()));
    without_waiting(criterion, Tokio);
    for ours in Ours::IN_EVERY_MODE {
        with_waiting(criterion, ours);
    }
    with_waiting(criterion, Tokio);
}

fn without_waiting(criterion: &mut Criterion, executor: impl Executor) {
    let name = executor.name();
    criterion.bench_function(&format!("spawn/{name}"), |bencher| {
        let spawn_and_join = async move || drop(executor.spawn(async {}).await);
        bencher.iter_custom(|count| executor.run(timed(count, spawn_and_join)));
    });
    criterion.bench_function(&format!("wake/{name}"), |bencher| {
        bencher.iter_custom(|count| {
            let (ping, pong) = rally(count);
            executor.run(async move { futures::join!(executor.spawn(pong), ping).1 })
        });
    });
    criterion.bench_function(&format!("timer-cancel/{name}"), |bencher| {
        bencher.iter_custom(|count| executor.run(set_and_cancel(executor, count)));
    });
}

fn with_waiting(criterion: &mut Criterion, executor: impl Executor) {
    let name = executor.name();
    criterion.bench_function(&format!("cross-core-wake/{name}"), |bencher| {
        bencher.iter_custom(|count| {
            let (ping, pong) = rally(count);
            executor.run_pair(ping, async || pong.await)
        });
    });
    criterion.bench_function(&format!("timer-100us/{name}"), |bencher| {
        let sleep = async move || drop(executor.sleep(Duration::from_micros(100)).await);
        bencher.iter_custom(|count| executor.run(timed(count, sleep)));
    });
}

async fn set_and_cancel(executor: impl Executor, count: u64) -> Duration {
    // As in a server, the loop knows of an earlier timer. Otherwise tokio would wake its driver for each.
    let mut earlier = pin!(executor.sleep(Duration::from_secs(60)));
    assert!(poll!(&mut earlier).is_pending());
    executor.sleep(Duration::from_millis(1)).await;
    timed(count, async || {
        assert!(poll!(pin!(executor.sleep(Duration::from_secs(600)))).is_pending());
    })
    .await
}

/// Two futures that wake each other `count` times each, through channels of neither runtime.
fn rally(count: u64) -> (impl Future<Output = Duration>, impl Future<Output = ()> + Send) {
    let (ping, mut pings) = mpsc::unbounded();
    let (pong, mut pongs) = mpsc::unbounded();
    let serve = timed(count, async move || {
        ping.unbounded_send(()).unwrap();
        pongs.next().await.unwrap();
    });
    let answer = async move {
        while pings.next().await.is_some() {
            pong.unbounded_send(()).unwrap();
        }
    };
    (serve, answer)
}
