//! Delivers the connection manager's events on one core to the identifiers that they are for.

use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::cm::{Channel, Event, Id};
use crate::event_loop::Core;
use crate::executor::{JoinHandle, Role, Waiter};
use crate::reactor::{Interest, Watch, shut_down};

/// The requests that may wait at a listener.
pub(super) const BACKLOG: usize = 1024;

pub(super) struct Events {
    channel: Arc<Channel>,
    /// By the key of their identifier.
    mailboxes: RefCell<HashMap<usize, Rc<Mailbox>>>,
    driver: OnceCell<JoinHandle<()>>,
}

#[derive(Default)]
struct Mailbox {
    events: RefCell<VecDeque<Event>>,
    waiter: Waiter,
}

impl Events {
    fn of_this_core() -> io::Result<Rc<Self>> {
        Core::with(|core| {
            let slot = &core.fabric().verbs.events;
            if let Some(events) = slot.borrow().upgrade() {
                return Ok(events);
            }
            let channel = Arc::new(Channel::new()?);
            let watch = Watch::new(channel.clone())?;
            let events =
                Rc::new(Self { channel, mailboxes: <_>::default(), driver: <_>::default() });
            events
                .driver
                .get_or_init(|| core.spawn(Role::Driver, drive(watch, Rc::downgrade(&events))));
            slot.replace(Rc::downgrade(&events));
            Ok(events)
        })
    }

    /// An event that has no mailbox is for a request that no core has taken up yet. Accepting that
    /// request fails by itself.
    fn deliver(&self, key: usize, event: Event) {
        let Some(mailbox) = self.mailboxes.borrow().get(&key).cloned() else { return };
        let mut events = mailbox.events.borrow_mut();
        if events.len() < BACKLOG || !matches!(event, Event::Request(..)) {
            events.push_back(event);
            mailbox.waiter.wake();
        }
    }
}

async fn drive(watch: Watch<Arc<Channel>>, events: Weak<Events>) {
    loop {
        match (watch.io(Interest::Read, Channel::next).await, events.upgrade()) {
            (Ok(Some((key, event))), Some(events)) => events.deliver(key, event),
            (Ok(None), Some(_)) => {}
            (Err(error), Some(_)) => {
                tracing::warn!("cannot read an RDMA connection event: {error}");
                // Such an error is for one event, or for lack of memory. Neither is worth a spin.
                crate::time::sleep(std::time::Duration::from_millis(100)).await;
            }
            (_, None) => return,
        }
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.driver.get().inspect(|driver| driver.abort());
    }
}

/// An identifier whose events come to this core.
pub(super) struct Endpoint {
    pub(super) id: Id,
    mailbox: Rc<Mailbox>,
    events: Rc<Events>,
}

impl Endpoint {
    pub(super) fn new() -> io::Result<Self> {
        let events = Events::of_this_core()?;
        Ok(Self::register(Id::new(&events.channel)?, events))
    }

    /// Takes up a request, which may have come to another core.
    pub(super) fn adopt(mut id: Id) -> io::Result<Self> {
        let events = Events::of_this_core()?;
        id.migrate(&events.channel)?;
        Ok(Self::register(id, events))
    }

    fn register(id: Id, events: Rc<Events>) -> Self {
        let mailbox = Rc::<Mailbox>::default();
        events.mailboxes.borrow_mut().insert(id.key(), mailbox.clone());
        Self { id, mailbox, events }
    }

    pub(super) fn poll_event(&self, cx: &Context<'_>) -> Poll<Event> {
        if self.events.driver.get().is_none_or(JoinHandle::is_finished) {
            return Poll::Ready(Event::Failed(shut_down()));
        }
        let event = self.mailbox.events.borrow_mut().pop_front();
        event.map_or_else(|| self.mailbox.waiter.wait(cx), Poll::Ready)
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.events.mailboxes.borrow_mut().remove(&self.id.key());
    }
}
