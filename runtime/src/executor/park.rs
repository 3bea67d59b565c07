//! Going to sleep without losing a wake-up.
//!
//! A completion queue raises an event only for completions that arrive *after* it is armed, and a
//! shared-memory peer rings only if it sees the sleep flag. So the order is: announce, arm, poll
//! everything once more, block. Work that came before the arming is found by that poll; work that
//! comes after it ends the block. No time-out backs this up.

use super::inbox::Inbox;

/// Everything besides its inbox that can give a core work.
pub(crate) trait Driver {
    /// Asks every source to end [`block`](Self::block) on its next event.
    fn arm(&self);

    /// Polls every source, and tells whether there is work.
    fn poll(&self) -> bool;

    /// Waits for an armed source, a timer or the inbox's bell. May return early.
    fn block(&self);

    /// Tells the sources that the core is polling again.
    fn disarm(&self);
}

/// Sleeps until there may be work. Returns at once if there already is.
pub(crate) fn park<T>(inbox: &Inbox<T>, driver: &impl Driver) {
    if !inbox.fall_asleep() {
        return;
    }
    driver.arm();
    if !driver.poll() {
        driver.block();
    }
    inbox.wake_up();
    driver.disarm();
}
