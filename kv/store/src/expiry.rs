//! Active expiry: tasks that sleep until a key is due, and remove it though nobody asks for it.
//! A hash is also due when one of its fields is.
//!
//! Each sweeper has a share of the stripes, and an alarm that is never later than their earliest
//! deadline. A write that makes a shard's earliest deadline earlier advances the alarm, under the
//! stripe's lock. A sweeper clears its alarm *before* it visits its stripes, and advances it by what
//! it finds, so either the sweeper sees a deadline or the writer sets the alarm afterwards.

use std::future::poll_fn;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::task::AtomicWaker;
use rdma_kv_runtime::internal::Pace;
use rdma_kv_runtime::time::{sleep, timeout};

use super::stripe::STRIPES;
use super::{Closed, DbIndex, Store, Timestamp, Tuning};

/// Sweeps start at least this far apart, so that keys which expire all the time go in batches.
const PERIOD: Duration = Duration::from_millis(100);

/// Deadlines follow the wall clock and timers do not, so look at the clock this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

/// Keys or fields removed, or groups searched, before a sweeper lets clients have the stripe.
const STEP: usize = 256;

pub(super) struct Alarms(Box<[Alarm]>);

struct Alarm {
    at: AtomicI64,
    sweeper: AtomicWaker,
}

impl Alarms {
    pub(super) fn new(sweepers: usize) -> Self {
        let alarm = |_| Alarm { at: Timestamp::NEVER.0.into(), sweeper: AtomicWaker::new() };
        Self((0..sweepers).map(alarm).collect())
    }

    /// Makes sure that `stripe` is swept once `deadline` has passed.
    pub(super) fn advance(&self, stripe: usize, deadline: Timestamp) {
        let alarm = &self.0[stripe % self.0.len()];
        if deadline.0 < alarm.at.fetch_min(deadline.0, SeqCst) {
            alarm.sweeper.wake();
        }
    }
}

impl Alarm {
    /// Waits until the alarm is due, and clears it.
    async fn ring(&self) {
        loop {
            let at = self.at.load(SeqCst);
            let advanced = poll_fn(|cx| {
                self.sweeper.register(cx.waker());
                if self.at.load(SeqCst) < at { Poll::Ready(()) } else { Poll::Pending }
            });
            if at == Timestamp::NEVER.0 {
                advanced.await;
                continue;
            }
            let now = Timestamp::now();
            if at < now.0 {
                return self.at.store(Timestamp::NEVER.0, SeqCst);
            }
            let wait = Duration::from_millis(at.abs_diff(now.0) + 1).min(LONGEST_SLEEP);
            // Either way, look again.
            let _ = timeout(wait, advanced).await;
        }
    }
}

impl Store {
    /// Removes expired keys and fields from the stripes of one sweeper, for ever.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future ends active expiry for those stripes. Keys still expire when used.
    pub async fn sweep(&self, sweeper: usize, tuning: impl Fn() -> Tuning) {
        let mut pace = Pace::new();
        loop {
            let is_behind = self.alarms.0[sweeper].ring().now_or_never().is_some();
            if !is_behind {
                self.alarms.0[sweeper].ring().await;
                pace = Pace::new();
            }
            let started = Instant::now();
            for stripe in (sweeper..STRIPES).step_by(self.alarms.0.len()) {
                let earliest = self.sweep_stripe(stripe, &tuning, &mut pace).await;
                self.alarms.advance(stripe, earliest);
            }
            if let Some(rest) = PERIOD.checked_sub(started.elapsed()) {
                sleep(rest).await;
                pace = Pace::new();
            }
        }
    }

    /// Returns when the stripe has to be swept again.
    async fn sweep_stripe(
        &self,
        stripe: usize,
        tuning: impl Fn() -> Tuning,
        pace: &mut Pace,
    ) -> Timestamp {
        let (now, mut pass) = (Timestamp::now(), None);
        loop {
            let tuning = tuning();
            if tuning.frozen {
                return now;
            }
            let step = self.sweep_step(&tuning, stripe, now, &mut { STEP });
            drop(pass.take());
            let Ok(earliest) = step else {
                pass.insert(self.gate.pass()).turn().await;
                continue;
            };
            pace.step().await;
            if earliest >= now {
                return earliest;
            }
        }
    }

    pub(super) fn sweep_step(
        &self,
        tuning: &Tuning,
        stripe: usize,
        now: Timestamp,
        budget: &mut usize,
    ) -> Result<Timestamp, Closed> {
        let mut db = self.open(tuning, DbIndex::default());
        db.lock_stripe(stripe)?;
        Ok(db.sweep(stripe, now, budget))
    }
}
