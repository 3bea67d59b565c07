//! Clients that write throughout a test, and notice any write that is lost or runs twice.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::fleet::Fleet;
use super::router::{Router, tag_for};
use crate::process::eventually;

const WRITERS: usize = 3;

/// Between a writer's commands, so that the nodes and other tests get the CPU too.
const REST: Duration = Duration::from_micros(500);

/// Each increments counters of its own, old ones and new, and so knows what every reply has to be.
/// No connection of theirs may end. They stop when this is dropped.
pub(super) struct Writers {
    threads: Vec<JoinHandle<Record>>,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct Progress {
    writes: [AtomicUsize; WRITERS],
    is_over: AtomicBool,
}

/// What writers have been told.
#[derive(Default)]
pub(super) struct Record {
    pub(super) counters: HashMap<String, u64>,
    /// How many `ASK` redirects they have followed.
    pub(super) asked: usize,
}

impl Writers {
    /// Starts to write to `slots`, and waits until that is under way.
    pub(super) fn start(fleet: &Fleet, slots: impl IntoIterator<Item = u16>) -> Self {
        let (tags, progress) = (Vec::from_iter(slots.into_iter().map(tag_for)), Arc::default());
        let start = |writer| {
            let (router, tags, progress) = (fleet.router(), tags.clone(), Arc::clone(&progress));
            thread::spawn(move || write(writer, router, &tags, &progress))
        };
        let writers = Self { threads: (0..WRITERS).map(start).collect(), progress };
        writers.await_writes(100);
        writers
    }

    /// Waits until each has had `count` more writes acknowledged.
    pub(super) fn await_writes(&self, count: usize) {
        let goals = self.progress.writes.each_ref().map(|writes| writes.load(Relaxed) + count);
        eventually("the writers get on", || {
            assert!(!self.threads.iter().any(JoinHandle::is_finished), "a writer has failed");
            self.progress
                .writes
                .iter()
                .zip(goals)
                .all(|(writes, goal)| writes.load(Relaxed) >= goal)
        });
    }

    /// Lets them write a little more, stops them, and checks that the cluster has all their writes.
    pub(super) fn finish(mut self, fleet: &Fleet) -> Record {
        self.await_writes(100);
        self.progress.is_over.store(true, Relaxed);
        let mut all = Record::default();
        for record in self.threads.drain(..).map(|thread| thread.join().unwrap()) {
            all.counters.extend(record.counters);
            all.asked += record.asked;
        }
        all.check(fleet);
        all
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.progress.is_over.store(true, Relaxed);
    }
}

impl Record {
    /// Asserts that the cluster has these counters, and no other key or stray copy.
    pub(super) fn check(&self, fleet: &Fleet) {
        let mut router = fleet.router();
        for (key, count) in &self.counters {
            let reply = router.call(&format!("GET {key}"));
            assert_eq!(reply.split_once(' ').map(|it| it.1), Some(&*count.to_string()), "{key}");
        }
        assert_eq!(fleet.keys(), self.counters.len());
    }
}

fn write(writer: usize, mut router: Router, tags: &[String], progress: &Progress) -> Record {
    let (mut random, mut counters) = (fastrand::Rng::with_seed(writer as u64), HashMap::new());
    while !progress.is_over.load(Relaxed) {
        // The range grows with the writes, so that some of them always make a new key.
        let number = random.usize(..tags.len() + progress.writes[writer].load(Relaxed) / 8);
        let key = format!("{}:{writer}:{number}", tags[number % tags.len()]);
        let count = counters.get(&key).unwrap_or(&0) + 1;
        assert_eq!(router.call(&format!("INCR {key}")), format!(":{count}"), "{key}");
        counters.insert(key, count);
        progress.writes[writer].fetch_add(1, Relaxed);
        thread::sleep(REST);
    }
    Record { counters, asked: router.asked }
}
