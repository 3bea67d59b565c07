//! One core's loop: run tasks, submit what they queued, poll for completions, and idle.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use crate::Handle;
use crate::executor::{Driver, Executor, Inbox, JoinHandle, Role, budget, park};
use crate::fabric;
use crate::idle::Idle;
use crate::reactor::Reactor;
use crate::stats::Counters;
use crate::time::Timers;

/// Idle turns between two readings of the clock, and two hints that we spin. Either costs as much as
/// several such turns, and far more on an emulated CPU.
const TURNS_PER_CLOCK: u32 = 64;

thread_local! {
    static CURRENT: RefCell<Option<Rc<Core>>> = const { RefCell::new(None) };
}

/// Completions that the loop finds by reading memory: a completion queue, or shared-memory rings.
pub(crate) trait Poller {
    /// Hands over what tasks have queued this turn.
    fn submit(&self);

    /// Handles a batch of completions, and returns how many.
    fn poll(&self) -> usize;

    /// Has the next completion make a watched descriptor readable.
    fn arm(&self);

    /// Undoes [`arm`](Self::arm), where that saves the other side work.
    fn disarm(&self) {}
}

/// A thread of the runtime.
pub(crate) struct Core {
    index: usize,
    handle: Handle,
    executor: Rc<Executor>,
    reactor: Reactor,
    timers: Rc<RefCell<Timers>>,
    pollers: RefCell<Vec<Weak<dyn Poller>>>,
    fabric: fabric::Local,
    /// The latest reading of the clock.
    now: Cell<Instant>,
}

/// Keeps a [`Core`] current on its thread, and takes it down when dropped.
pub(crate) struct Entered(pub(crate) Rc<Core>);

impl Core {
    /// Makes this thread core `index` of the runtime.
    pub(crate) fn enter(handle: Handle, index: usize) -> io::Result<Entered> {
        let reactor = Reactor::new(handle.io_backend())?;
        let remote = handle.remote(index);
        let bell = remote.bell.clone();
        let core = Rc::new(Self {
            index,
            executor: Executor::enter(remote.inbox.clone()),
            handle,
            reactor,
            timers: Rc::default(),
            pollers: RefCell::default(),
            fabric: fabric::Local::default(),
            now: Cell::new(Instant::now()),
        });
        CURRENT.set(Some(core.clone()));
        let entered = Entered(core);
        entered.spawn(Role::Driver, bell.listen()?);
        Ok(entered)
    }

    /// Makes `core` this thread's, and returns the one that was.
    pub(crate) fn swap(core: Option<Rc<Self>>) -> Option<Rc<Self>> {
        Executor::swap(core.as_ref().map(|core| core.executor.clone()));
        CURRENT.replace(core)
    }

    pub(crate) fn try_with<R>(f: impl FnOnce(&Self) -> R) -> Option<R> {
        CURRENT.try_with(|current| current.borrow().as_deref().map(f)).ok().flatten()
    }

    #[track_caller]
    pub(crate) fn with<R>(f: impl FnOnce(&Self) -> R) -> R {
        Self::try_with(f).expect(
            "this must be called on a core of an rdma-kv runtime, as under #[rdma_kv::main]",
        )
    }

    pub(crate) fn index(&self) -> usize {
        self.index
    }

    pub(crate) fn handle(&self) -> &Handle {
        &self.handle
    }

    pub(crate) fn executor(&self) -> &Executor {
        &self.executor
    }

    pub(crate) fn reactor(&self) -> &Reactor {
        &self.reactor
    }

    pub(crate) fn timers(&self) -> &Rc<RefCell<Timers>> {
        &self.timers
    }

    pub(crate) fn fabric(&self) -> &fabric::Local {
        &self.fabric
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.handle.remote(self.index).counters
    }

    pub(crate) fn spawn<F: Future + 'static>(
        &self,
        role: Role,
        future: F,
    ) -> JoinHandle<F::Output> {
        self.executor.spawn(role, future)
    }

    /// Polls `poller` on every turn, for as long as it lives.
    pub(crate) fn add_poller(&self, poller: Weak<dyn Poller>) {
        let mut pollers = self.pollers.borrow_mut();
        pollers.retain(|poller| poller.strong_count() > 0);
        pollers.push(poller);
    }

    fn each_poller(&self, mut f: impl FnMut(&dyn Poller)) {
        self.pollers.borrow().iter().filter_map(Weak::upgrade).for_each(|poller| f(&*poller));
    }

    /// Turns the loop until `main` resolves.
    pub(crate) fn run<F: Future>(&self, main: F) -> F::Output {
        let mut main = pin!(main);
        let main_waker = Arc::new(MainWaker {
            woken: AtomicBool::new(true),
            inbox: self.executor.inbox().clone(),
        });
        let waker = Waker::from(main_waker.clone());
        let mut idle = Idle::new(self.handle.poll_mode(), self.tick());
        let mut turns = 0u32;
        loop {
            let mut polls = 0;
            if main_waker.take() {
                polls += 1;
                if let Poll::Ready(output) =
                    budget::refill(|| main.as_mut().poll(&mut Context::from_waker(&waker)))
                {
                    return output;
                }
            }
            polls += self.executor.run();
            self.submit();

            if polls > 0 {
                self.counters().task_polls.add(polls);
                idle.worked(self.tick());
            } else if turns.is_multiple_of(TURNS_PER_CLOCK) {
                self.tick();
                std::hint::spin_loop();
            }
            turns = turns.wrapping_add(1);

            if self.poll() {
                continue;
            }
            if idle.should_sleep(self.now.get()) {
                park(self.executor.inbox(), self);
                idle.woke(self.tick());
            }
        }
    }

    /// Does what is ready to be done, in at most this many turns and with no waiting.
    pub(crate) fn catch_up(&self, turns: usize) {
        for _ in 0..turns {
            self.tick();
            let (has_news, polls) = (self.poll(), self.executor.run());
            self.submit();
            if !has_news && polls == 0 {
                break;
            }
        }
    }

    /// Hands over what tasks have queued.
    pub(crate) fn submit(&self) {
        self.each_poller(|poller| poller.submit());
    }

    /// The time since the loop last read the clock.
    pub(crate) fn absence(&self) -> Duration {
        self.now.get().elapsed()
    }

    /// Reads the clock, and fires the timers that are due.
    fn tick(&self) -> Instant {
        let now = Instant::now();
        self.now.set(now);
        self.timers.borrow_mut().fire(now);
        now
    }
}

impl Driver for Core {
    fn arm(&self) {
        self.each_poller(|poller| poller.arm());
    }

    fn poll(&self) -> bool {
        let mut completions = 0;
        self.each_poller(|poller| completions += poller.poll());
        if completions > 0 {
            self.counters().completions.add(completions);
            self.counters().completion_batches.add(1);
        }
        // Not `||`: each of these must run.
        (completions > 0) | self.reactor.poll(self.now.get()) | self.executor.gather()
    }

    fn block(&self) {
        self.counters().sleeps.add(1);
        let deadline = self.timers.borrow().next_deadline();
        self.reactor
            .block(deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())));
    }

    fn disarm(&self) {
        self.each_poller(|poller| poller.disarm());
    }
}

impl std::ops::Deref for Entered {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.0
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        self.executor.close();
        self.reactor.close();
        CURRENT.set(None);
    }
}

/// Wakes the future given to [`Core::run`], which may borrow and so cannot be a task.
struct MainWaker {
    woken: AtomicBool,
    inbox: Arc<Inbox>,
}

impl MainWaker {
    fn take(&self) -> bool {
        self.woken.load(Ordering::Relaxed) && self.woken.swap(false, Ordering::Acquire)
    }
}

impl Wake for MainWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.inbox.notify();
    }
}
