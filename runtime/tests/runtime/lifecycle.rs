use std::future::{pending, poll_fn};
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use rdma_kv_runtime::signal::Signal;
use rdma_kv_runtime::{
    Builder, Handle, PollMode, block_on, shutdown_requested, spawn, spawn_blocking, spawn_on, time,
};

use crate::{OnDrop, PATIENCE, everywhere};

fn allowed_cpus() -> String {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap().trim().into()
}

#[test]
fn cores_are_pinned_and_other_threads_are_not() {
    let before = allowed_cpus();
    let first = before.split([',', '-']).next().unwrap();
    let builder = Builder::new().cores(2).cpus([first.parse().unwrap()]);
    let seen = builder.block_on(async {
        let other = spawn_on(1, || async { allowed_cpus() });
        [allowed_cpus(), other.await.unwrap(), spawn_blocking(allowed_cpus).await.unwrap()]
    });
    assert_eq!(seen.unwrap(), [first, first, &before]);
    assert_eq!(allowed_cpus(), before);
}

#[test]
fn bad_settings_are_named() {
    let error = Builder::new().cores(0).build().unwrap_err();
    assert!(error.to_string().contains("from 1 to 1024"), "{error}");
    let error = Builder::new().cpus([100_000]).build().unwrap_err();
    assert!(error.to_string().contains("CPU [100000]"), "{error}");
    assert_eq!(
        Builder::new().cpus([100_000]).block_on(async {}).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    let nested = block_on(async { block_on(async {}) }).unwrap().unwrap_err();
    assert!(nested.to_string().contains("await the future instead"));
}

#[test]
fn shutdown_drops_tasks_on_their_own_thread_even_if_wakers_outlive_it() {
    let runtime = Builder::new().cores(1).build().unwrap();
    let (send_waker, wakers) = mpsc::channel();
    let (report, reports) = mpsc::channel();
    let task = runtime.handle().spawn_on(0, move || async move {
        let home = thread::current().id();
        let _guard = OnDrop(|| report.send(thread::current().id() == home).unwrap());
        poll_fn(|cx| {
            send_waker.send(cx.waker().clone()).unwrap();
            Poll::<()>::Pending
        })
        .await;
    });
    let waker = wakers.recv().unwrap();
    let handle = runtime.handle().clone();
    drop(runtime);
    assert_eq!(reports.try_recv(), Ok(true));
    waker.wake();

    for task in [task, handle.spawn_on(0, || async {}), handle.spawn_blocking(|| ())] {
        assert!(futures::executor::block_on(task).unwrap_err().is_cancelled());
    }
}

#[test]
fn the_grace_period_lets_tasks_finish_with_help_from_other_cores() {
    let (report, reports) = mpsc::channel();
    let main = async {
        spawn(async move {
            shutdown_requested().await;
            time::sleep(Duration::from_millis(20)).await;
            report.send(spawn_on(1, || async { 7 }).await.unwrap()).unwrap();
        });
    };
    Builder::new().cores(2).grace_period(PATIENCE).block_on(main).unwrap();
    assert_eq!(reports.try_recv(), Ok(7));
}

#[test]
fn shutdown_waits_for_blocking_jobs() {
    let done = Arc::new(AtomicBool::new(false));
    let flag = done.clone();
    let job = move || {
        thread::sleep(Duration::from_millis(30));
        flag.store(true, Ordering::SeqCst);
    };
    block_on(async { drop(spawn_blocking(job)) }).unwrap();
    assert!(done.load(Ordering::SeqCst));
}

#[test]
fn a_panic_in_main_resumes_after_shutdown() {
    let held = Arc::new(());
    let copy = held.clone();
    let outcome = std::panic::catch_unwind(|| {
        Builder::new().cores(2).block_on(async {
            spawn_on(1, || async { (copy, pending::<()>().await) });
            panic!("in main");
        })
    });
    assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"in main"));
    assert_eq!(Arc::strong_count(&held), 1);
    assert_eq!(block_on(async { 1 }).unwrap(), 1);
}

#[test]
fn only_busy_mode_never_sleeps_and_no_mode_wakes_without_cause() {
    everywhere(async || {
        let handle = Handle::current();
        while handle.poll_mode() != PollMode::Busy && handle.stats(1).sleeps == 0 {
            time::sleep(Duration::from_millis(1)).await;
        }
        time::sleep(Duration::from_millis(50)).await;
        let sleeps = handle.stats(1).sleeps;
        assert_eq!(sleeps == 0, handle.poll_mode() == PollMode::Busy);
        assert!(sleeps <= 2, "{sleeps}");
    });
}

#[test]
fn a_signal_reaches_every_listener() {
    everywhere(async || {
        let mut signals =
            [Signal::new(libc::SIGUSR1).unwrap(), Signal::new(libc::SIGUSR1).unwrap()];
        assert!(time::timeout(Duration::from_millis(1), signals[0].recv()).await.is_err());
        signal_hook::low_level::raise(libc::SIGUSR1).unwrap();
        for signal in &mut signals {
            signal.recv().await.unwrap();
        }
        assert!(Signal::new(libc::SIGKILL).is_err() && Signal::new(1000).is_err());
    });
}
