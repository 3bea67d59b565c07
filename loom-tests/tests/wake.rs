//! Models of the cross-core queue and of the sleep and wake protocol.
//!
//! `inbox` and `park` are the runtime's own files, compiled against loom's primitives. A lost
//! wake-up leaves the core blocked for ever, which loom reports as a deadlock.

#[path = "../../runtime/src/executor/inbox.rs"]
mod inbox;
#[path = "../../runtime/src/executor/park.rs"]
mod park;

mod sync {
    pub(crate) use loom::sync::Mutex;
    pub(crate) use loom::sync::atomic::{AtomicU8, Ordering};
}

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;

use loom::sync::atomic::{AtomicBool, Ordering};
use loom::sync::{Condvar, Mutex};
use loom::thread;

use self::inbox::Inbox;
use self::park::{Driver, park};

/// The kernel's one wait: an event stays pending until a block takes it.
#[derive(Default)]
struct Wait {
    pending: Mutex<bool>,
    changed: Condvar,
}

impl Wait {
    fn raise(&self) {
        *self.pending.lock().unwrap() = true;
        self.changed.notify_one();
    }

    fn block(&self) {
        let mut pending = self.pending.lock().unwrap();
        while !std::mem::take(&mut *pending) {
            pending = self.changed.wait(pending).unwrap();
        }
    }
}

/// As in verbs: one event for the first completion after each arming, and none for earlier ones.
#[derive(Default)]
struct CompletionQueue {
    entries: usize,
    armed: bool,
}

/// What other threads and the device can reach.
#[derive(Clone)]
struct Remote {
    inbox: Arc<Inbox<u32>>,
    wait: Arc<Wait>,
    queue: Arc<Mutex<CompletionQueue>>,
}

impl Remote {
    fn complete(&self) {
        let mut queue = self.queue.lock().unwrap();
        queue.entries += 1;
        if std::mem::take(&mut queue.armed) {
            self.wait.raise();
        }
    }
}

struct Core {
    remote: Remote,
    items: RefCell<VecDeque<u32>>,
    completions: Cell<usize>,
}

impl Core {
    fn new() -> Self {
        let wait = Arc::new(Wait::default());
        let bell = wait.clone();
        let remote = Remote {
            inbox: Arc::new(Inbox::new(move || bell.raise())),
            wait,
            queue: Arc::default(),
        };
        Self { remote, items: RefCell::default(), completions: Cell::new(0) }
    }

    fn elsewhere<T: 'static>(
        &self,
        action: impl FnOnce(Remote) -> T + 'static,
    ) -> thread::JoinHandle<T> {
        let remote = self.remote.clone();
        thread::spawn(move || action(remote))
    }

    fn run_until(&self, done: impl Fn() -> bool) {
        while !done() {
            if !self.poll() {
                park(&self.remote.inbox, self);
            }
        }
    }
}

impl Driver for Core {
    fn arm(&self) {
        self.remote.queue.lock().unwrap().armed = true;
    }

    fn poll(&self) -> bool {
        let found = std::mem::take(&mut self.remote.queue.lock().unwrap().entries);
        self.completions.set(self.completions.get() + found);
        (found > 0) | self.remote.inbox.drain_into(&mut self.items.borrow_mut())
    }

    fn block(&self) {
        self.remote.wait.block();
    }

    fn disarm(&self) {}
}

fn model(body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(body);
}

#[test]
fn pushes_from_two_threads_arrive_once_and_in_order() {
    model(|| {
        let core = Core::new();
        core.elsewhere(|remote| [1, 2].map(|item| remote.inbox.push(item).unwrap()));
        core.elsewhere(|remote| remote.inbox.push(10).unwrap());
        core.run_until(|| core.items.borrow().len() >= 3);

        let (first, second): (Vec<_>, Vec<_>) =
            core.items.take().into_iter().partition(|&item| item < 10);
        assert_eq!((first, second), (vec![1, 2], vec![10]));
    });
}

#[test]
fn no_completion_is_slept_through() {
    model(|| {
        let core = Core::new();
        core.elsewhere(|remote| (remote.complete(), remote.complete()));
        core.run_until(|| core.completions.get() == 2);
    });
}

#[test]
fn a_completion_and_a_push_may_race() {
    model(|| {
        let core = Core::new();
        core.elsewhere(|remote| remote.complete());
        core.elsewhere(|remote| remote.inbox.push(1).unwrap());
        core.run_until(|| core.completions.get() == 1 && core.items.borrow().len() == 1);
    });
}

#[test]
fn a_notification_publishes_earlier_writes() {
    model(|| {
        let core = Core::new();
        let flags = Arc::new([AtomicBool::new(false), AtomicBool::new(false)]);
        for index in 0..2 {
            let flags = flags.clone();
            core.elsewhere(move |remote| {
                flags[index].store(true, Ordering::Relaxed);
                remote.inbox.notify();
            });
        }
        core.run_until(|| flags.iter().all(|flag| flag.load(Ordering::Relaxed)));
    });
}

#[test]
fn closing_either_returns_an_item_or_refuses_it() {
    model(|| {
        let core = Core::new();
        let pusher = core.elsewhere(|remote| remote.inbox.push(7).err());
        let mut seen = core.remote.inbox.close();
        seen.extend(pusher.join().unwrap());
        assert_eq!(seen, [7]);
    });
}
