//! Waiting until a point in time.

use std::cell::RefCell;
use std::fmt;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::queue::{TimerKey, Timers};
use crate::event_loop::Core;

/// Longer waits are cut to this, about 30 years, so that they cannot overflow the clock.
const LONGEST: Duration = Duration::from_secs(1_000_000_000);

/// Waits for `duration`.
///
/// # Cancel safety
///
/// Dropping the future removes its timer.
pub fn sleep(duration: Duration) -> Sleep {
    sleep_until(after(Instant::now(), duration))
}

/// Waits until `deadline`. One in the past resolves on the loop's next turn.
///
/// # Cancel safety
///
/// Dropping the future removes its timer.
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep { deadline, timer: None }
}

pub(super) fn after(start: Instant, duration: Duration) -> Instant {
    start + duration.min(LONGEST)
}

/// The future of [`sleep`] and [`sleep_until`]. Polling it outside a runtime panics.
#[must_use = "futures do nothing unless awaited"]
pub struct Sleep {
    deadline: Instant,
    timer: Option<(Rc<RefCell<Timers>>, TimerKey)>,
}

impl Sleep {
    /// When it resolves.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if let Some((timers, key)) = &self.timer {
            return timers.borrow_mut().poll(*key, cx);
        }
        let timers = Core::with(|core| core.timers().clone());
        let key = timers.borrow_mut().insert(self.deadline, cx.waker().clone());
        self.timer = Some((timers, key));
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some((timers, key)) = &self.timer {
            timers.borrow_mut().remove(*key);
        }
    }
}

impl fmt::Debug for Sleep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sleep").field("deadline", &self.deadline).finish()
    }
}
