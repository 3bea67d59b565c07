use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::rc::Rc;
use std::sync::{Arc, Barrier};
use std::task::Poll;
use std::thread;

use futures::channel::{mpsc, oneshot};
use futures::future::try_join_all;
use futures::{SinkExt, StreamExt};
use rdma_kv_runtime::{
    JoinHandle, current_core, spawn, spawn_blocking, spawn_on, spawn_on_all, yield_now,
};

use crate::{OnDrop, everywhere};

#[rdma_kv_runtime::test]
async fn a_task_is_polled_once_per_wake_and_dropped_once() {
    let (polls, drops) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    let (counted, dropped) = (polls.clone(), drops.clone());
    let guard = OnDrop(move || dropped.set(dropped.get() + 1));
    let task = spawn(poll_fn(move |cx| {
        let _ = &guard;
        counted.set(counted.get() + 1);
        if counted.get() == 3 {
            return Poll::Ready("done");
        }
        cx.waker().wake_by_ref();
        cx.waker().wake_by_ref();
        Poll::Pending
    }));
    assert_eq!(task.await.unwrap(), "done");
    assert_eq!((polls.get(), drops.get()), (3, 1));
}

#[rdma_kv_runtime::test]
async fn a_task_outlives_its_handle() {
    let (sender, receiver) = oneshot::channel();
    drop(spawn(async { sender.send(1) }));
    assert_eq!(receiver.await, Ok(1));
}

#[rdma_kv_runtime::test]
async fn abort_drops_the_future_before_the_handle_resolves() {
    let held = Rc::new(());
    let copy = held.clone();
    let task = spawn(async move {
        let _copy = copy;
        pending::<()>().await;
    });
    yield_now().await;
    assert!(!task.is_finished());
    task.abort();
    assert!(task.await.unwrap_err().is_cancelled());
    assert_eq!(Rc::strong_count(&held), 1);
}

#[rdma_kv_runtime::test]
async fn abort_leaves_a_finished_task_its_output() {
    let task = spawn(async { 5 });
    yield_now().await;
    task.abort();
    assert_eq!(task.await.unwrap(), 5);
}

#[rdma_kv_runtime::test(cores = 2)]
async fn a_task_aborted_from_another_core_is_dropped_on_its_own() {
    let (report, mut cores) = mpsc::unbounded();
    let task = spawn_on(1, move || async move {
        report.unbounded_send(current_core()).unwrap();
        let _guard = OnDrop(|| report.unbounded_send(current_core()).unwrap());
        pending::<()>().await;
    });
    assert_eq!(cores.next().await, Some(1));
    task.abort();
    assert!(task.await.unwrap_err().is_cancelled());
    assert_eq!(cores.next().await, Some(1));
}

#[rdma_kv_runtime::test]
async fn a_panic_ends_only_its_task() {
    let error = spawn(async { panic!("at {}", 1 + current_core()) }).await.unwrap_err();
    assert_eq!(error.to_string(), "the task panicked: at 1");

    let in_drop = spawn(async {
        let _guard = OnDrop(|| panic!("in drop"));
        pending::<()>().await;
    });
    yield_now().await;
    in_drop.abort();
    assert!(in_drop.await.is_err());

    assert!(spawn_blocking(|| panic!("blocking")).await.unwrap_err().is_panic());
    assert_eq!(spawn(async { 2 }).await.unwrap(), 2);
}

#[test]
fn wakers_work_from_any_thread() {
    everywhere(async || {
        let (mut ping, mut pings) = mpsc::channel(0);
        let (mut pong, mut pongs) = mpsc::channel(0);
        let task = spawn_on(1, || async move {
            while let Some(n) = pings.next().await {
                pong.send(n + 1).await.unwrap();
            }
        });
        let outsider = spawn_blocking(move || {
            futures::executor::block_on(async {
                for n in 0..200u32 {
                    ping.send(n).await.unwrap();
                    assert_eq!(pongs.next().await, Some(n + 1));
                }
            });
        });
        outsider.await.unwrap();
        task.await.unwrap();
    });
}

#[rdma_kv_runtime::test(cores = 3)]
async fn every_core_runs_its_share() {
    assert_eq!(try_join_all(spawn_on_all(|| async { current_core() })).await.unwrap(), [0, 1, 2]);
    assert!(
        spawn(async { drop(spawn_on(3, || async {})) })
            .await
            .unwrap_err()
            .to_string()
            .contains("no core 3")
    );
}

#[rdma_kv_runtime::test]
async fn a_task_that_is_always_ready_cannot_starve_others() {
    let stop = Rc::new(Cell::new(false));
    let mut finished: Vec<_> = (0..1000).map(|_| spawn(async {})).collect();
    while !finished.iter().all(JoinHandle::is_finished) {
        yield_now().await;
    }
    let stopped = stop.clone();
    let greedy = spawn(async move {
        while !stopped.get() {
            finished.pop().expect("the budget ends the poll first").await.unwrap();
        }
        finished.len()
    });
    spawn(async move { stop.set(true) });
    assert!(greedy.await.unwrap() > 800);
}

#[rdma_kv_runtime::test]
async fn blocking_jobs_run_side_by_side_and_off_the_core() {
    let barrier = Arc::new(Barrier::new(8));
    let jobs = (0..8).map(|_| {
        let barrier = barrier.clone();
        spawn_blocking(move || (barrier.wait(), thread::current().id()).1)
    });
    assert!(!try_join_all(jobs).await.unwrap().contains(&thread::current().id()));
    let many = try_join_all((0..500).map(|n| spawn_blocking(move || n))).await.unwrap();
    assert!(many.into_iter().eq(0..500));
}
