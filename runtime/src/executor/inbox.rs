//! The queue through which other threads reach a core, and the core's sleep state.
//!
//! One atomic holds the state:
//!
//! | State | Meaning | Set by |
//! |---|---|---|
//! | `AWAKE` | The core is running, and has seen every notification. | the core |
//! | `NOTIFIED` | There is something that the core has not seen. | any thread |
//! | `ASLEEP` | The core is blocked or about to block, and has seen every notification. | the core |
//!
//! `NOTIFIED` never becomes `ASLEEP`, so a notification either stops the core from sleeping or
//! replaces `ASLEEP`. The one thread that replaces `ASLEEP` rings the bell; a core that is awake
//! costs its senders no system call.

use std::collections::VecDeque;
use std::sync::PoisonError;

use super::sync::{AtomicU8, Mutex, Ordering};

const AWAKE: u8 = 0;
const NOTIFIED: u8 = 1;
const ASLEEP: u8 = 2;

/// A queue with many producers and one consumer, which may sleep.
///
/// It holds scheduled tasks, each at most once, so the number of tasks bounds it.
pub(crate) struct Inbox<T> {
    state: AtomicU8,
    /// `None` once closed.
    items: Mutex<Option<Vec<T>>>,
    /// Ends the consumer's current block, or else its next one.
    bell: Box<dyn Fn() + Send + Sync>,
}

impl<T> Inbox<T> {
    pub(crate) fn new(bell: impl Fn() + Send + Sync + 'static) -> Self {
        let items = Mutex::new(Some(Vec::new()));
        Self { state: AtomicU8::new(AWAKE), items, bell: Box::new(bell) }
    }

    /// Queues `item` and notifies the consumer, or gives `item` back if the inbox is closed.
    pub(crate) fn push(&self, item: T) -> Result<(), T> {
        match &mut *self.items.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(items) => items.push(item),
            None => return Err(item),
        }
        self.notify();
        Ok(())
    }

    /// Makes the consumer take another turn, in which it sees all that this thread has written.
    pub(crate) fn notify(&self) {
        if self.state.swap(NOTIFIED, Ordering::AcqRel) == ASLEEP {
            (self.bell)();
        }
    }

    /// Moves the queued items to `queue`, and tells whether there was a notification. Without one,
    /// this is a single load.
    pub(crate) fn drain_into(&self, queue: &mut VecDeque<T>) -> bool {
        if self.state.load(Ordering::Relaxed) != NOTIFIED {
            return false;
        }
        // Before the drain, so that a push that misses the drain leaves its notification standing.
        self.state.swap(AWAKE, Ordering::AcqRel);
        if let Some(items) = &mut *self.items.lock().unwrap_or_else(PoisonError::into_inner) {
            queue.extend(items.drain(..));
        }
        true
    }

    /// Announces sleep. Fails if a notification is waiting.
    pub(crate) fn fall_asleep(&self) -> bool {
        self.state.compare_exchange(AWAKE, ASLEEP, Ordering::AcqRel, Ordering::Relaxed).is_ok()
    }

    /// Takes the announcement back, unless a notification has replaced it.
    pub(crate) fn wake_up(&self) {
        let _ = self.state.compare_exchange(ASLEEP, AWAKE, Ordering::AcqRel, Ordering::Relaxed);
    }

    /// Refuses all further items, and returns those still queued.
    pub(crate) fn close(&self) -> Vec<T> {
        self.items.lock().unwrap_or_else(PoisonError::into_inner).take().unwrap_or_default()
    }
}
