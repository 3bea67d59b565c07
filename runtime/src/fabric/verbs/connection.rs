//! One RDMA connection: its queues, and the operations on them.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::LocalBoxFuture;

use super::cm::ReadDepths;
use super::cm_events::Endpoint;
use super::cq::Completion;
use super::grants::Grants;
use super::hub::Hub;
use super::keys::Keys;
use super::mechanisms::Mechanisms;
use super::parts::Parts;
use super::paths::{Isolation, Paths};
use super::qp::{Qp, Receiving};
use super::receives::{Arrivals, Slots};
use super::send_queue::{Chain, Held, SendQueue};
use super::sizes::with_amount_needed;
use super::staging::{LARGEST_COPY, Staging};
use super::supervisor::Supervisor;
use super::work::{ConnectionKey, WorkId};
use crate::event_loop::Core;
use crate::executor::{Role, Waiter, Waiters};
use crate::fabric::link::{Ending, Gather, GrantKey, Landing, Link, Op, copy_range};
use crate::fabric::outcomes::{Outcomes, Ticket};
use crate::fabric::{Buffer, Grant, Message, Options, Region, can_spare};
use crate::reactor::shut_down;
use crate::stats::Counters;

/// Reads in flight in each direction: enough to fill a fast link, and what common hardware has.
const READ_DEPTH: u8 = 16;

pub(super) struct Connection {
    pub(super) key: ConnectionKey,
    pub(super) paths: Paths,
    /// `None` once the queue pair is destroyed.
    pub(super) live: RefCell<Option<Live>>,
    pub(super) arrivals: RefCell<Arrivals>,
    pub(super) outcomes: Outcomes,
    pub(super) phase: Cell<Phase>,
    /// Once it is set, no operation starts.
    ending: OnceCell<Ending>,
    /// Whether the hub will call `post` at the end of this turn.
    scheduled: Cell<bool>,
    /// Whether the queue pair was destroyed with requests that had not completed.
    pub(super) abandoned: Cell<bool>,
    /// Whether the handshake has left room for a read in flight.
    may_read: Cell<bool>,
    pub(super) senders: Waiters,
    receivers: Waiters,
    pub(super) supervisor: Waiter,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Connecting,
    Open,
    /// Closed by its owner, and still delivering what was started.
    Lingering,
    /// Nothing more is posted.
    Stopping,
    /// Nothing more arrives.
    Stopped,
}

pub(super) struct Live {
    pub(super) qp: Qp,
    pub(super) sends: SendQueue,
    pub(super) keys: Keys,
    pub(super) grants: Grants,
    pub(super) staging: Rc<RefCell<Staging>>,
    pub(super) hub: Rc<Hub>,
}

impl Connection {
    /// Gives `endpoint` a queue pair, and starts the handshake.
    pub(super) fn start(
        endpoint: Endpoint,
        asked: Option<ReadDepths>,
        Parts { paths, keys, send_depth, slots, hub }: Parts,
        options: &Options,
    ) -> io::Result<Rc<Self>> {
        let mechanisms = Mechanisms::in_use()?;
        let (limits, is_iwarp) = (keys.domain.limits, keys.domain.device.iwarp);
        let own_receives = slots.as_ref().map_or(0, Slots::unposted);
        let receiving = match hub.srq().filter(|_| slots.is_none()) {
            Some(srq) => Receiving::Shared(srq),
            None => Receiving::Own { depth: own_receives },
        };
        let mut qp = Qp::new(endpoint, &keys.domain, &hub.cq, send_depth, receiving)
            .map_err(with_amount_needed)?;
        if !mechanisms.inline {
            qp.max_inline = 0;
        }
        let staging = match keys.is_isolated {
            true => Rc::new(RefCell::new(Staging::private())),
            false => hub.staging.clone(),
        };
        let connection = hub.join(qp.number(), send_depth + own_receives, |key| Self {
            key,
            paths,
            live: RefCell::new(Some(Live {
                qp,
                sends: SendQueue::new(send_depth, limits.message, mechanisms),
                keys,
                grants: Grants::default(),
                staging,
                hub: hub.clone(),
            })),
            arrivals: RefCell::new(Arrivals::new(slots)),
            outcomes: Outcomes::default(),
            phase: Cell::new(Phase::Connecting),
            ending: OnceCell::new(),
            scheduled: Cell::new(false),
            abandoned: Cell::new(false),
            may_read: Cell::new(asked.is_none_or(|asked| asked.outward > 0)),
            senders: Waiters::default(),
            receivers: Waiters::default(),
            supervisor: Waiter::default(),
        });
        Core::with(|core| core.spawn(Role::Cleanup, Supervisor(connection.clone()).run()));

        let asked = asked.unwrap_or(ReadDepths { inward: u8::MAX, outward: u8::MAX });
        let depths = ReadDepths {
            inward: READ_DEPTH.min(limits.reads_in).min(asked.inward),
            outward: READ_DEPTH.min(limits.reads_out).min(asked.outward),
        };
        let handshake = connection.live().and_then(|mut live| {
            connection.post_receives(&live.qp)?;
            live.qp.endpoint.id.establish(depths, options.traffic_class, is_iwarp)
        });
        handshake.unwrap_or_else(|error| connection.fail(error));
        Ok(connection)
    }

    pub(super) fn poll_established(&self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        match self.ending.get() {
            // What a peer sent before it left is still to be received.
            Some(Ending::Disconnected) => Poll::Ready(Ok(())),
            Some(ending) => Poll::Ready(Err(ending.error())),
            None if self.phase.get() == Phase::Connecting => self.senders.wait(cx),
            None => Poll::Ready(Ok(())),
        }
    }

    /// Posts what has gathered during this turn.
    pub(super) fn post(&self, chain: &mut Chain, counters: &Counters) {
        self.scheduled.set(false);
        let Ok(mut live) = self.live() else { return };
        let Live { qp, sends, .. } = &mut *live;
        let result =
            self.post_receives(qp).and_then(|()| sends.post(qp, self.key, chain, counters));
        result.unwrap_or_else(|error| self.fail(error));
    }

    fn post_receives(&self, qp: &Qp) -> io::Result<()> {
        match &mut self.arrivals.borrow_mut().slots {
            Some(slots) if slots.should_post() => {
                slots.post(qp, |slot| WorkId::Receive(self.key, slot))
            }
            _ => Ok(()),
        }
    }

    /// Handles a completion of the send queue.
    pub(super) fn sent(&self, sequence: u16, completion: &Completion) {
        let result = completion.check();
        if !completion.is_flushed()
            && let Some(live) = &mut *self.live.borrow_mut()
        {
            let end = sequence.wrapping_add(result.is_ok().into());
            live.sends.complete_before(end, |held| match held {
                Held::Invalidating(window, ticket) => {
                    live.grants.recycle(window);
                    ticket
                        .into_iter()
                        .for_each(|ticket| self.outcomes.finish(ticket, Ok(()), None));
                }
                held => self.let_go(held, &live.staging, || Ok(())),
            });
            self.schedule_sends(live);
            self.senders.wake();
        }
        result.unwrap_or_else(|error| self.fail(error));
    }

    /// Handles a completion of a receive queue.
    pub(super) fn received(
        &self,
        completion: &Completion,
        store: impl FnOnce(&mut Arrivals, Message) -> io::Result<()>,
    ) {
        // After a message was lost or refused, none may follow it.
        if self.phase.get() == Phase::Stopped {
            return;
        }
        let stored = completion
            .check()
            .and_then(|()| store(&mut self.arrivals.borrow_mut(), completion.message()));
        if let Err(error) = stored {
            self.fail(error);
            self.advance(Phase::Stopped);
        }
        self.receivers.wake();
    }

    /// Goes on with what has waited for a registration.
    pub(super) fn use_new_keys(&self, live: &mut Live) {
        live.sends.supply_keys(
            |buffer| live.keys.local(buffer.segment()),
            |held, error| match held {
                Held::Owned(buffer, ticket) => {
                    self.outcomes.finish(ticket, Err(error), Some(buffer))
                }
                // Nobody waits to hear of it, and what follows must not arrive without it.
                _ => self.fail(error),
            },
        );
        self.schedule_sends(live);
        self.senders.wake();
    }

    /// Ends the connection, and with it all of the peer's access, before it returns.
    pub(super) fn cut_off(&self, live: &Live) {
        let cause = "a grant was dropped while it was being released";
        self.fail(io::Error::new(io::ErrorKind::ConnectionAborted, cause));
        live.qp.endpoint.id.disconnect();
    }

    pub(super) fn fail(&self, error: io::Error) {
        self.end(error.into(), Phase::Stopping);
    }

    pub(super) fn end(&self, ending: Ending, phase: Phase) {
        ending.record(&self.ending);
        self.advance(phase);
    }

    pub(super) fn advance(&self, phase: Phase) {
        if phase > self.phase.get() {
            self.phase.set(phase);
            self.senders.wake();
            self.receivers.wake();
            self.supervisor.wake();
        }
    }

    pub(super) fn error(&self) -> io::Error {
        self.ending.get().map_or_else(shut_down, Ending::error)
    }

    /// The queue pair and what goes with it, for as long as requests may be posted.
    pub(super) fn live(&self) -> io::Result<RefMut<'_, Live>> {
        let live = RefMut::filter_map(self.live.borrow_mut(), Option::as_mut).ok();
        live.filter(|_| self.phase.get() < Phase::Stopping).ok_or_else(|| self.error())
    }

    /// The same, for as long as operations may start.
    pub(super) fn while_open(&self) -> Option<RefMut<'_, Live>> {
        self.live().ok().filter(|_| self.ending.get().is_none())
    }

    fn schedule(&self, hub: &Hub) {
        if !self.scheduled.replace(true) {
            hub.schedule(self.key);
        }
    }

    pub(super) fn schedule_sends(&self, live: &Live) {
        if live.sends.should_post() {
            self.schedule(&live.hub);
        }
    }

    pub(super) fn let_go(
        &self,
        held: Held,
        staging: &RefCell<Staging>,
        result: impl FnOnce() -> io::Result<()>,
    ) {
        match held {
            Held::Staged(buffer) => staging.borrow_mut().give_back(buffer),
            Held::Owned(buffer, ticket) => self.outcomes.finish(ticket, result(), Some(buffer)),
            Held::Binding(_, Some(ticket)) | Held::Invalidating(_, Some(ticket)) => {
                self.outcomes.finish(ticket, result(), None)
            }
            Held::Nothing | Held::Shared(_) | Held::Binding(..) | Held::Invalidating(..) => {}
        }
    }
}

impl Link for Connection {
    fn outcomes(&self) -> &Outcomes {
        &self.outcomes
    }

    fn poll_room(&self, cx: &mut Context<'_>, _notifies: bool) -> Poll<io::Result<()>> {
        if let Some(ending) = self.ending.get() {
            return Poll::Ready(Err(ending.error()));
        }
        if self.live()?.sends.has_room() { Poll::Ready(Ok(())) } else { self.senders.wait(cx) }
    }

    fn start(&self, op: Op, buffer: Buffer, ticket: Ticket) {
        let prepared = self.live().and_then(|mut live| {
            let (device, limits) = (&live.keys.domain.device.name, live.keys.domain.limits);
            let unsupported =
                |what| io::Error::new(io::ErrorKind::Unsupported, format!("{device} {what}"));
            match op {
                Op::CompareAndSwap { .. } | Op::FetchAdd { .. } if !limits.atomics => {
                    Err(unsupported("has no atomic operations"))
                }
                Op::Read { .. } | Op::CompareAndSwap { .. } | Op::FetchAdd { .. }
                    if !self.may_read.get() =>
                {
                    Err(unsupported("has a peer that allows no reads or atomics"))
                }
                Op::Send if buffer.len() > limits.message => {
                    Err(unsupported("cannot send so long a message"))
                }
                _ => match live.keys.local(buffer.segment()) {
                    Poll::Ready(key) => Ok((Some(key?), live)),
                    Poll::Pending => Ok((None, live)),
                },
            }
        });
        match prepared {
            Ok((key, mut live)) => {
                live.sends.push_owned(op, buffer, key, ticket);
                self.schedule_sends(&live);
            }
            Err(error) => self.outcomes.finish(ticket, Err(error), Some(buffer)),
        }
    }

    fn copy(&self, op: Op, data: &mut Gather<'_>) -> io::Result<()> {
        let live = &mut *self.live()?;
        let (total, divisible) = (data.len(), matches!(op, Op::Write { .. }));
        self.schedule(&live.hub);
        loop {
            let (offset, rest) = (total - data.len(), data.len());
            let len = if divisible { rest.min(LARGEST_COPY) } else { rest };
            let inline = len.min(live.qp.max_inline);
            let staged =
                (inline < len).then(|| live.staging.borrow_mut().take(len, &mut live.keys));
            // Without registered memory for a copy, a write can still go inline, piece by piece.
            let can_do_without = divisible && inline > 0;
            match staged {
                Some(Ok((mut buffer, key))) if key.is_some() || !can_do_without => {
                    data.take(len, |bytes| buffer.extend_from_slice(bytes));
                    live.sends.push_staged(op.piece(offset, len == rest), buffer, key);
                }
                Some(Err(error)) if !can_do_without => {
                    return if offset == 0 { Err(error) } else { Ok(()) };
                }
                unused => {
                    if let Some(Ok((buffer, _))) = unused {
                        live.staging.borrow_mut().give_back(buffer);
                    }
                    live.sends.push_inline(op.piece(offset, inline == rest), data, inline);
                }
            }
            if data.len() == 0 || !live.sends.has_room() {
                return Ok(());
            }
        }
    }

    fn try_pin(&self, buffer: &Buffer) -> bool {
        let (segment, Ok(mut live)) = (buffer.segment(), self.live()) else { return false };
        live.keys.find(segment).is_some()
            || (can_spare(segment.mapping.len()) && live.keys.register(segment).is_ok())
    }

    fn poll_pin(&self, cx: &mut Context<'_>, buffer: &Buffer) -> Poll<bool> {
        match self.live().map(|mut live| live.keys.spare_local(buffer.segment())) {
            Ok(Poll::Pending) => self.senders.wait(cx),
            key => Poll::Ready(matches!(key, Ok(Poll::Ready(Some(_))))),
        }
    }

    fn landing(&self, buffer: &Buffer, is_sparing: bool) -> Landing {
        let Ok(mut live) = self.live() else { return Landing::InPlace };
        if live.keys.domain.device.iwarp || (is_sparing && !self.paths.reads_in_place) {
            Landing::Private
        } else if is_sparing && live.keys.spare_local(buffer.segment()) == Poll::Ready(None) {
            Landing::Pool
        } else {
            Landing::InPlace
        }
    }

    fn reads_in_place(&self) -> bool {
        self.paths.reads_in_place
    }

    fn has_cheap_grants(&self) -> bool {
        self.paths.isolation == Isolation::Windows
    }

    fn lend(&self, op: Op, buffer: &Arc<Buffer>, range: Range<usize>) -> io::Result<usize> {
        let mut live = self.live()?;
        let Some(key) = live.keys.find(buffer.segment()) else {
            drop(live);
            return copy_range(self, op, &buffer[range]);
        };
        let len = range.len().min(live.keys.domain.limits.message);
        live.sends.push_shared(
            op.piece(0, len == range.len()),
            buffer.clone(),
            range.start..range.start + len,
            key,
        );
        self.schedule_sends(&live);
        Ok(len)
    }

    fn grant(
        self: Rc<Self>,
        region: &Region,
        range: Range<usize>,
    ) -> LocalBoxFuture<'_, io::Result<Grant>> {
        self.open(region, range).boxed_local()
    }

    fn release(&self, key: GrantKey) -> Option<LocalBoxFuture<'_, ()>> {
        Some(self.close_gently(key).boxed_local())
    }

    fn revoke(&self, key: GrantKey) {
        self.shut(key);
    }

    fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let live = &mut *self.live.borrow_mut();
        live.iter_mut().for_each(|live| live.keys.prune());
        match live {
            None if self.abandoned.get() => Poll::Ready(Err(self.error())),
            Some(live) if !live.sends.is_empty() => {
                live.sends.signal();
                self.schedule_sends(live);
                self.senders.wait(cx)
            }
            _ => Poll::Ready(Ok(())),
        }
    }

    fn poll_recv(&self, cx: &mut Context<'_>, out: &mut [u8]) -> Poll<io::Result<Option<Message>>> {
        let arrivals = &mut *self.arrivals.borrow_mut();
        let Some(message) = arrivals.pop(out)? else {
            return match self.ending.get().filter(|_| self.phase.get() == Phase::Stopped) {
                Some(ending) => Poll::Ready(ending.last_receive()),
                None => self.receivers.wait(cx),
            };
        };
        if arrivals.slots.as_ref().is_some_and(Slots::should_post)
            && let Ok(live) = self.live()
        {
            self.schedule(&live.hub);
        }
        Poll::Ready(Ok(Some(message)))
    }

    fn close(&self) {
        let connected = self.phase.get() > Phase::Connecting;
        self.end(Ending::Closed, if connected { Phase::Lingering } else { Phase::Stopping });
    }
}
