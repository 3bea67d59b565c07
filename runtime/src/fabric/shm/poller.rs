//! Polls a core's shared-memory connections.
//!
//! A connection that stays quiet from one sleep of the core to the next keeps its doorbell on, and is
//! not polled until that rings. So a turn costs nothing for idle connections, unless the core is busy
//! polling and never sleeps.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::atomic::{Ordering, fence};

use super::connection::Connection;
use crate::event_loop::{Core, Poller};

/// The core's poller, for as long as a connection needs it.
#[derive(Default)]
pub(in crate::fabric) struct Local(RefCell<Weak<Rings>>);

#[derive(Default)]
pub(super) struct Rings {
    polled: RefCell<Vec<Rc<Connection>>>,
    /// The connections that have made progress for their peers during this turn.
    due: RefCell<Vec<Rc<Connection>>>,
}

impl Rings {
    pub(super) fn of_this_core() -> Rc<Self> {
        Core::with(|core| {
            let mut slot = core.fabric().shm.0.borrow_mut();
            slot.upgrade().unwrap_or_else(|| {
                let rings = Rc::<Self>::default();
                *slot = Rc::downgrade(&rings);
                core.add_poller(slot.clone());
                rings
            })
        })
    }

    pub(super) fn add(&self, connection: Rc<Connection>) {
        self.polled.borrow_mut().push(connection);
    }

    pub(super) fn remove(&self, connection: &Rc<Connection>) {
        for list in [&self.polled, &self.due] {
            list.borrow_mut().retain(|other| !Rc::ptr_eq(other, connection));
        }
    }

    pub(super) fn schedule(&self, connection: Rc<Connection>) {
        self.due.borrow_mut().push(connection);
    }
}

impl Poller for Rings {
    fn submit(&self) {
        let mut due = self.due.borrow_mut();
        if !due.is_empty() {
            fence(Ordering::SeqCst);
            due.drain(..).for_each(|connection| connection.ring_if_needed());
        }
    }

    fn poll(&self) -> usize {
        self.polled.borrow().iter().map(|connection| connection.look()).sum()
    }

    fn arm(&self) {
        self.polled.borrow().iter().for_each(|connection| connection.ask_for_doorbell());
        fence(Ordering::SeqCst);
    }

    fn disarm(&self) {
        self.polled.borrow_mut().retain(|connection| connection.resume_if_active());
    }
}
