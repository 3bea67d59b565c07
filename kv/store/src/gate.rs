//! The gate, by which a script has the whole store to itself without holding a lock.
//!
//! A command looks at the gate *after* it has locked its stripes. If it finds it open, whoever closes
//! it has not touched those stripes yet, and will find the command's work done. If it finds it closed,
//! it unlocks them and waits as a task, so its core goes on serving `SCRIPT KILL`.
//!
//! The gate also turns away whoever works by rules that have since been amended. So a decision that
//! was made before a wait is never acted on after it: the command is admitted again from the start.
//!
//! Turns alternate: those who were turned away hold a [`Pass`], and run before the gate closes again.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Poll, Waker};
use std::time::Instant;

use parking_lot::Mutex;

/// Somebody else has the store to themselves, or the rules have changed.
#[derive(Debug)]
pub struct Closed;

/// What a script closes to have the whole store to itself. Commands pass it as they lock their keys.
#[derive(Default)]
pub struct Gate {
    /// Twice the edition of the rules in force, plus [`CLOSED`].
    word: OwnLine,
    state: Mutex<State>,
}

/// Every command reads it.
#[derive(Default)]
#[repr(align(128))]
struct OwnLine(AtomicU64);

/// Changes only while the state is locked.
const CLOSED: u64 = 1;

#[derive(Default)]
struct State {
    closed_at: Option<Instant>,
    tickets: u64,
    passes: BTreeMap<u64, Option<Waker>>,
    /// Those who wait to close it, and the one who has.
    line: BTreeMap<u64, Option<Waker>>,
}

/// A turn at the open gate. Once it [has come](Self::turn), it must not be held across an await.
pub struct Pass(Arc<Gate>, u64);

/// The store, to oneself, until this is dropped.
pub struct Exclusive<'a> {
    gate: &'a Gate,
    ticket: u64,
    has_closed: bool,
}

impl Gate {
    /// Fails while it is closed.
    #[inline]
    pub fn check(&self) -> Result<(), Closed> {
        if self.word.0.load(Ordering::Acquire) & CLOSED == 0 { Ok(()) } else { Err(Closed) }
    }

    /// Whether it is open to one who works by this edition of the rules.
    #[inline]
    pub(super) fn admits(&self, edition: u64) -> bool {
        self.word.0.load(Ordering::Acquire) == edition << 1
    }

    /// The edition of the rules in force, which counts their changes.
    #[inline]
    pub fn edition(&self) -> u64 {
        self.word.0.load(Ordering::Acquire) >> 1
    }

    /// Starts the next edition, and returns its number.
    pub fn next_edition(&self) -> u64 {
        (self.word.0.fetch_add(2, Ordering::Release) >> 1) + 1
    }

    /// Since when it has been closed.
    pub fn closed_at(&self) -> Option<Instant> {
        self.state.lock().closed_at
    }

    /// Reserves a turn at the open gate, ahead of all who wait to close it.
    pub fn pass(self: &Arc<Self>) -> Pass {
        let state = &mut *self.state.lock();
        state.tickets += 1;
        state.passes.insert(state.tickets, None);
        Pass(self.clone(), state.tickets)
    }

    /// # Cancel safety
    ///
    /// Dropping the future gives up its place in line.
    pub async fn close(&self) -> Exclusive<'_> {
        let mut exclusive = {
            let state = &mut *self.state.lock();
            state.tickets += 1;
            state.line.insert(state.tickets, None);
            Exclusive { gate: self, ticket: state.tickets, has_closed: false }
        };
        poll_fn(|cx| {
            let state = &mut *self.state.lock();
            if !state.passes.is_empty() || state.line.keys().next() != Some(&exclusive.ticket) {
                state.line.insert(exclusive.ticket, Some(cx.waker().clone()));
                return Poll::Pending;
            }
            self.word.0.fetch_or(CLOSED, Ordering::Release);
            (state.closed_at, exclusive.has_closed) = (Some(Instant::now()), true);
            Poll::Ready(())
        })
        .await;
        exclusive
    }
}

impl State {
    fn wake_next(&mut self) {
        if self.closed_at.is_none() && self.passes.is_empty() {
            self.line.values_mut().take(1).filter_map(Option::take).for_each(Waker::wake);
        }
    }
}

impl Pass {
    /// Waits until the gate is open. It then stays so until the pass is dropped.
    pub async fn turn(&self) {
        poll_fn(|cx| {
            let state = &mut *self.0.state.lock();
            if state.closed_at.is_none() {
                return Poll::Ready(());
            }
            state.passes.insert(self.1, Some(cx.waker().clone()));
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let state = &mut *self.0.state.lock();
        state.passes.remove(&self.1);
        state.wake_next();
    }
}

impl Drop for Exclusive<'_> {
    fn drop(&mut self) {
        let state = &mut *self.gate.state.lock();
        state.line.remove(&self.ticket);
        if self.has_closed {
            self.gate.word.0.fetch_and(!CLOSED, Ordering::Release);
            state.closed_at = None;
            state.passes.values_mut().filter_map(Option::take).for_each(Waker::wake);
        }
        state.wake_next();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn it_admits_only_the_edition_in_force_and_only_while_open() {
        let gate = Gate::default();
        let exclusive = gate.close().now_or_never().unwrap();
        assert_eq!((gate.next_edition(), gate.edition()), (1, 1));
        assert!(!gate.admits(0) && !gate.admits(1));
        drop(exclusive);
        assert!(!gate.admits(0) && gate.admits(1));
    }

    #[test]
    fn those_turned_away_go_before_the_next_to_close_it() {
        let gate = Arc::new(Gate::default());
        let first = gate.close().now_or_never().unwrap();
        let (mut second, mut third) = (pin!(gate.close()), pin!(gate.close()));
        assert!(second.as_mut().now_or_never().is_none() && gate.check().is_err());
        let pass = gate.pass();
        assert!(pass.turn().now_or_never().is_none());

        drop(first);
        assert!(second.as_mut().now_or_never().is_none() && gate.check().is_ok());
        assert!(pass.turn().now_or_never().is_some());
        drop(pass);
        assert!(third.as_mut().now_or_never().is_none());
        assert!(second.now_or_never().is_some() && third.now_or_never().is_some());
    }
}
