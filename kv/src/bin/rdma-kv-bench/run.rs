//! Running one test: connect every client, and only then start the clock.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use futures::executor::block_on;
use futures::future::{FutureExt, Shared, join_all, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use hdrhistogram::Histogram;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rdma_kv::client::Options;
use rdma_kv::time::interval;
use rdma_kv::{Handle, spawn};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::Result;
use crate::caller::Caller;
use crate::cluster::Primary;
use crate::workload::Workload;

/// Connections that one core sets up at a time.
const CONNECTING: usize = 8;

/// A run fails if no pipeline is answered for this long.
const STALL: Duration = Duration::from_secs(60);

const PROGRESS_PERIOD: Duration = Duration::from_millis(250);

pub(crate) struct Load {
    pub(crate) options: Options,
    /// Empty unless the test is for a cluster.
    pub(crate) primaries: Vec<Primary>,
    pub(crate) clients: usize,
    pub(crate) requests: u64,
}

pub(crate) struct Outcome {
    pub(crate) connecting: Duration,
    pub(crate) elapsed: Duration,
    /// In nanoseconds, from sending a pipeline to its last reply, once for each request in it.
    pub(crate) latencies: Histogram<u64>,
}

/// What the cores share.
struct Test {
    options: Options,
    primaries: Vec<Primary>,
    workload: Workload,
    unclaimed: AtomicU64,
    start: Shared<oneshot::Receiver<()>>,
    progress: ProgressBar,
}

thread_local! {
    static LATENCIES: RefCell<Histogram<u64>> = RefCell::new(histogram());
}

fn histogram() -> Histogram<u64> {
    Histogram::new(3).expect("3 significant digits are allowed")
}

impl Load {
    pub(crate) fn run(&self, runtime: &Handle, workload: Workload) -> Result<Outcome> {
        let style =
            ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} {per_sec}")?;
        let progress =
            ProgressBar::new(self.requests).with_style(style).with_message(workload.title.clone());
        let (go, start) = oneshot::channel();
        let test = Arc::new(Test {
            options: self.options.clone(),
            primaries: self.primaries.clone(),
            workload,
            unclaimed: AtomicU64::new(self.requests),
            start: start.shared(),
            progress: progress.with_finish(ProgressFinish::AndClear),
        });

        let began = Instant::now();
        let on_core = |core: usize| {
            let (test, (connected, ready)) = (test.clone(), oneshot::channel::<()>());
            let clients = (core..self.clients).step_by(runtime.cores()).collect();
            let task = runtime.spawn_on(core, move || test.run_core(clients, connected));
            (task.map(|outcome| outcome?), ready)
        };
        let (cores, ready): (Vec<_>, Vec<_>) = (0..runtime.cores()).map(on_core).unzip();
        // A core that cannot connect is not ready, and then none of them starts.
        let go = Some(go).filter(|_| block_on(join_all(ready)).iter().all(|ready| ready.is_ok()));
        let started = Instant::now();
        test.progress.reset_elapsed();
        let _ = go.map(|go| go.send(()));

        let mut outcome = Outcome {
            connecting: started - began,
            elapsed: Duration::ZERO,
            latencies: histogram(),
        };
        for (ended, latencies) in block_on(try_join_all(cores))? {
            outcome.elapsed = outcome.elapsed.max(ended.saturating_duration_since(started));
            outcome.latencies.add(latencies)?;
        }
        Ok(outcome)
    }
}

impl Test {
    async fn run_core(
        self: Arc<Self>,
        clients: Vec<usize>,
        connected: oneshot::Sender<()>,
    ) -> Result<(Instant, Histogram<u64>)> {
        let connect = async |number| {
            let caller = Caller::connect(&self.options, &self.workload, self.primary_of(number));
            caller.await.map(|caller| (number, caller))
        };
        let connections: Vec<_> =
            stream::iter(clients).map(connect).buffer_unordered(CONNECTING).try_collect().await?;
        let _ = connected.send(());
        if self.start.clone().await.is_ok() {
            let client = |(number, caller)| {
                spawn(self.clone().run_client(number, caller)).map(|outcome| outcome?)
            };
            let (mut all, mut watch) = (
                try_join_all(connections.into_iter().map(client)).fuse(),
                Box::pin(self.watch().fuse()),
            );
            let _open = futures::select! { connections = all => connections?, stalled = watch => return Err(stalled.into()) };
            return Ok((Instant::now(), LATENCIES.replace(histogram())));
        }
        Ok((Instant::now(), histogram()))
    }

    /// The clients take turns at them.
    fn primary_of(&self, client: usize) -> Option<&Primary> {
        self.primaries.get(client.checked_rem(self.primaries.len())?)
    }

    /// Returns the connection, so that closing it does not slow down the clients that still run.
    async fn run_client(self: Arc<Self>, number: usize, mut caller: Caller) -> Result<Caller> {
        let tag = self.primary_of(number).map(|primary| primary.tag);
        let (mut requests, pipeline) =
            (self.workload.generator(tag), self.workload.shape.pipeline as u64);
        let claim = |left: u64| (left > 0).then(|| left.saturating_sub(pipeline));
        while let Ok(left) = self.unclaimed.fetch_update(Relaxed, Relaxed, claim) {
            let count = left.min(pipeline);
            let (requests, sent) = (requests.next(count as usize), Instant::now());
            caller
                .exchange(requests, count)
                .await
                .inspect_err(|_| self.unclaimed.store(0, Relaxed))?;
            LATENCIES.with_borrow_mut(|latencies| {
                latencies.record_n(sent.elapsed().as_nanos() as u64, count)
            })?;
        }
        Ok(caller)
    }

    /// Reports this core's progress, and resolves if there is none for too long.
    async fn watch(&self) -> String {
        let (mut ticks, mut reported, mut since) = (interval(PROGRESS_PERIOD), 0, Instant::now());
        while since.elapsed() < STALL {
            ticks.tick().await;
            let done = LATENCIES.with_borrow(Histogram::len);
            if done > reported {
                self.progress.inc(done - reported);
                (reported, since) = (done, Instant::now());
            }
        }
        format!("no reply came for {STALL:?}")
    }
}

/// The usual soft limit is too low for a thousand clients. If it stays, connecting says so.
pub(crate) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
