//! One core's completion queue and shared receive queue on one device.
//!
//! A connection reserves room for every completion that it could cause, so the queue cannot
//! overflow. A core whose hub is fully reserved, at about 440 connections unless its
//! [queues are small](super::sizes), opens another.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::alarm;
use super::connection::Connection;
use super::cq::{Completion, Cq};
use super::domain::Domain;
use super::qp::Srq;
use super::receives::{Slots, data_len};
use super::registrations::{register_off_core, registered};
use super::send_queue::Chain;
use super::sizes::Sizes;
use super::staging::Staging;
use super::work::{ConnectionKey, WorkId};
use crate::event_loop::{Core, Poller};
use crate::executor::{JoinHandle, Role};
use crate::fabric::Buffer;
use crate::fabric::options::SHARED_MESSAGE;
use crate::reactor::{Interest, Watch};
use crate::stats::Counters;
use crate::time::sleep;

/// Completions handled in one turn of the loop.
const BATCH: usize = 64;

/// How long a hub outlives its last connection, so that one that follows need not rebuild it.
const KEPT_FOR: Duration = Duration::from_secs(2);

pub(super) struct Hub {
    pub(super) domain: Arc<Domain>,
    pub(super) cq: Rc<Cq>,
    /// Made for the first connection that wants it. The queue comes first, to be dropped before its
    /// memory (invariant 3).
    shared: OnceCell<(Rc<Srq>, RefCell<Slots>)>,
    shared_depth: usize,
    pub(super) staging: Rc<RefCell<Staging>>,
    /// Whether one of its queues has failed, so that it takes no more connections.
    pub(super) broken: Cell<bool>,
    capacity: usize,
    unreserved: Cell<usize>,
    members: RefCell<Members>,
    /// The connections that have something to post.
    due: RefCell<Vec<ConnectionKey>>,
    chain: RefCell<Chain>,
    batch: RefCell<[Completion; BATCH]>,
    counters: Arc<Counters>,
    drivers: [JoinHandle<()>; 2],
}

#[derive(Default)]
struct Members {
    connections: Slab<Member>,
    /// A shared receive names only the number of the queue pair that it came in on.
    by_number: HashMap<u32, usize>,
    generation: u16,
}

struct Member {
    connection: Rc<Connection>,
    generation: u16,
    number: u32,
    reserved: usize,
}

impl Hub {
    /// A hub of this core that has room for `completions` more, and a shared receive queue if that
    /// is `needed`.
    pub(super) async fn with_room(
        domain: &Arc<Domain>,
        completions: usize,
        needed: bool,
    ) -> io::Result<Rc<Self>> {
        let mut _kept = None;
        loop {
            let hub = Self::find_or_open(domain, completions)?;
            if !needed || hub.shared.get().is_some() {
                return Ok(hub);
            }
            let memory = Buffer::with_capacity(hub.shared_depth * SHARED_MESSAGE)?;
            register_off_core(memory.segment(), domain).await?;
            hub.open_shared_queue(memory)?;
            // Other connections may have taken its room meanwhile.
            _kept = Some(hub);
        }
    }

    /// Opens all that a connection would need of this core, to see that it can. It blocks.
    pub(super) fn for_listener(domain: &Arc<Domain>) -> io::Result<Rc<Self>> {
        let hub = Self::find_or_open(domain, 0)?;
        if domain.device.memory_windows && hub.shared_depth > 0 {
            hub.open_shared_queue(Buffer::with_capacity(hub.shared_depth * SHARED_MESSAGE)?)?;
        }
        Ok(hub)
    }

    fn open_shared_queue(&self, memory: Buffer) -> io::Result<()> {
        if self.shared.get().is_none() {
            let key = registered(memory.segment(), &self.domain)?.fields().lkey;
            let mut slots = Slots::new(key, memory, self.shared_depth, SHARED_MESSAGE);
            let srq = Srq::new(&self.domain, self.shared_depth)?;
            slots.post(&srq, WorkId::SharedReceive)?;
            self.shared.get_or_init(|| (Rc::new(srq), RefCell::new(slots)));
        }
        Ok(())
    }

    fn find_or_open(domain: &Arc<Domain>, completions: usize) -> io::Result<Rc<Self>> {
        Core::with(|core| {
            let mut hubs = core.fabric().verbs.hubs.borrow_mut();
            hubs.retain(|hub| hub.strong_count() > 0);
            let fits = |hub: &Rc<Self>| {
                Arc::ptr_eq(&hub.domain, domain)
                    && !hub.broken.get()
                    && hub.unreserved.get() >= completions
            };
            if let Some(hub) = hubs.iter().filter_map(Weak::upgrade).find(fits) {
                return Ok(hub);
            }
            let hub = Rc::new(Self::new(core, domain, completions)?);
            hubs.push(Rc::downgrade(&hub));
            core.add_poller(Rc::downgrade(&hub) as Weak<dyn Poller>);
            Ok(hub)
        })
    }

    /// The deepest send or receive queue that the device, and a new hub, have room for.
    pub(super) fn deepest_queue(domain: &Domain) -> usize {
        domain.limits.queue_depth.min(domain.limits.completions / 4)
    }

    fn new(core: &Core, domain: &Arc<Domain>, completions: usize) -> io::Result<Self> {
        let vector = core.handle().settings().completion_vector.unwrap_or(core.index() as u32);
        let (sizes, limits) = (Sizes::for_this_runtime(), domain.limits);
        let depth = sizes.shared_receives.min(limits.shared_receives).min(limits.completions / 4);
        let depth = if domain.device.shared_receives { depth } else { 0 };
        let capacity = sizes.completions.max(depth + completions).min(limits.completions);
        let cq = Rc::new(Cq::new(domain, capacity, vector % domain.device.completion_vectors)?);

        let (channel, alarms) = (Watch::new(cq.clone())?, alarm::listen(domain.clone())?);
        // An event has done its job by ending the core's sleep. It only remains to be read.
        let events = async move {
            while channel.io(Interest::Read, |cq| cq.take_event()).await.is_ok() {
                channel.drained();
            }
        };
        Ok(Self {
            domain: domain.clone(),
            cq,
            shared: OnceCell::new(),
            shared_depth: depth,
            staging: Rc::default(),
            broken: Cell::new(false),
            capacity,
            unreserved: Cell::new(capacity - depth),
            members: RefCell::default(),
            due: RefCell::default(),
            chain: RefCell::default(),
            batch: RefCell::new(std::array::from_fn(|_| Completion::default())),
            counters: core.counters().clone(),
            drivers: [core.spawn(Role::Driver, events), core.spawn(Role::Driver, alarms)],
        })
    }

    pub(super) fn srq(&self) -> Option<Rc<Srq>> {
        self.shared.get().map(|(srq, _)| srq.clone())
    }

    /// Adds the connection that `make` returns, whose queue pair has `number`.
    pub(super) fn join(
        &self,
        number: u32,
        reserved: usize,
        make: impl FnOnce(ConnectionKey) -> Connection,
    ) -> Rc<Connection> {
        let members = &mut *self.members.borrow_mut();
        members.generation = members.generation.wrapping_add(1);
        let (index, generation) = (members.connections.vacant_key(), members.generation);
        let connection = Rc::new(make(ConnectionKey { index: index as u16, generation }));
        members.connections.insert(Member {
            connection: connection.clone(),
            generation,
            number,
            reserved,
        });
        members.by_number.insert(number, index);
        self.unreserved.set(self.unreserved.get() - reserved);
        connection
    }

    /// Removes a connection whose queue pair is gone.
    pub(super) fn leave(self: Rc<Self>, key: ConnectionKey) {
        // Its last completions must not be taken for those of a later queue pair with its number.
        self.drain();
        let mut members = self.members.borrow_mut();
        let member = members.connections.remove(key.index.into());
        members.by_number.remove(&member.number);
        self.unreserved.set(self.unreserved.get() + member.reserved);
        if members.connections.is_empty() {
            self.staging.borrow_mut().clear();
            let hub = self.clone();
            let keep = async move {
                sleep(KEPT_FOR).await;
                drop(hub)
            };
            Core::try_with(|core| core.spawn(Role::Driver, keep));
        }
    }

    /// Has the connection post at the end of this turn.
    pub(super) fn schedule(&self, key: ConnectionKey) {
        self.due.borrow_mut().push(key);
    }

    /// Handles every completion that is in the queue now.
    pub(super) fn drain(&self) {
        for _ in 0..self.capacity.div_ceil(BATCH) {
            if self.poll() < BATCH {
                break;
            }
        }
    }

    fn handle(&self, completion: &Completion) {
        let members = self.members.borrow();
        match completion.id().into() {
            WorkId::Send(key, sequence) => {
                members.get(key).inspect(|connection| connection.sent(sequence, completion));
            }
            WorkId::Receive(key, slot) => {
                members.get(key).inspect(|connection| {
                    connection.received(completion, |arrivals, message| {
                        arrivals.push_own(message, slot);
                        Ok(())
                    });
                });
            }
            WorkId::SharedReceive(slot) => {
                let Some((_, slots)) = self.shared.get() else { return };
                let mut bytes = [0; SHARED_MESSAGE];
                let len = data_len(completion.message()).min(SHARED_MESSAGE);
                slots.borrow_mut().take(slot, &mut bytes[..len]);
                if let Some(&index) = members.by_number.get(&completion.queue_pair()) {
                    members.connections[index]
                        .connection
                        .received(completion, |arrivals, message| {
                            arrivals.push_shared(message, &bytes)
                        });
                }
            }
        }
    }

    /// Ends every connection if something that they all depend on has failed.
    fn insist(&self, result: io::Result<()>) {
        let Err(error) = result else { return };
        self.broken.set(true);
        for (_, member) in &self.members.borrow().connections {
            member.connection.fail(io::Error::new(error.kind(), error.to_string()));
        }
    }
}

impl Members {
    fn get(&self, key: ConnectionKey) -> Option<&Connection> {
        let member = self.connections.get(key.index.into())?;
        (member.generation == key.generation).then_some(&member.connection)
    }
}

impl Poller for Hub {
    fn submit(&self) {
        let members = self.members.borrow();
        for key in self.due.borrow_mut().drain(..) {
            if let Some(connection) = members.get(key) {
                connection.post(&mut self.chain.borrow_mut(), &self.counters);
            }
        }
    }

    fn poll(&self) -> usize {
        let mut batch = self.batch.borrow_mut();
        let completions = self.cq.poll(&mut *batch).unwrap_or_else(|error| {
            self.insist(Err(error));
            &[]
        });
        completions.iter().for_each(|completion| self.handle(completion));
        if let Some((srq, slots)) = self.shared.get()
            && slots.borrow().should_post()
        {
            self.insist(slots.borrow_mut().post(&**srq, WorkId::SharedReceive));
        }
        completions.len()
    }

    fn arm(&self) {
        self.insist(self.cq.arm());
    }
}

impl Drop for Hub {
    fn drop(&mut self) {
        self.drivers.iter().for_each(JoinHandle::abort);
    }
}
