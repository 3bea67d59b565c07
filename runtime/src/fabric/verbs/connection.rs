//! One RDMA connection: its queues, and the task that sees it through to an orderly end.
//!
//! However it ends, the steps are the same. The queue pair is stopped, the messages that came before
//! are collected, and the queue pair is destroyed. Only then do operations get their buffers back.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::alarm::{Alarm, DEVICE_FAILED};
use super::cm::{Event, ReadDepths};
use super::cm_events::Endpoint;
use super::cq::Completion;
use super::domain::Domain;
use super::hub::Hub;
use super::keys::Keys;
use super::mechanisms::Mechanisms;
use super::qp::{Qp, Receiving};
use super::receives::{Arrivals, Slots};
use super::send_queue::{Chain, Held, SendQueue};
use super::staging::LARGEST_COPY;
use super::work::{ConnectionKey, WorkId};
use crate::event_loop::Core;
use crate::executor::{Role, Waiter, Waiters};
use crate::fabric::link::{Ending, Gather, GrantKey, LINGER, Link, Op, copy_range};
use crate::fabric::outcomes::{Outcomes, Ticket};
use crate::fabric::{Buffer, Message, Options, Region, Remote};
use crate::reactor::shut_down;
use crate::stats::Counters;
use crate::time::timeout;

/// Reads in flight in each direction: enough to fill a fast link, and what common hardware has.
const READ_DEPTH: u8 = 16;

/// How long to wait for a stopped queue pair to hand back the shared receives that it had taken.
/// Hardware says so within microseconds. Soft-RoCE never does, but takes none that it does not use.
const DRAIN: Duration = Duration::from_millis(20);

pub(super) struct Connection {
    key: ConnectionKey,
    /// `None` once the queue pair is destroyed.
    live: RefCell<Option<Live>>,
    arrivals: RefCell<Arrivals>,
    outcomes: Outcomes,
    phase: Cell<Phase>,
    /// Once it is set, no operation starts.
    ending: OnceCell<Ending>,
    /// Whether the hub will call `post` at the end of this turn.
    scheduled: Cell<bool>,
    /// Whether the queue pair was destroyed with requests that had not completed.
    abandoned: Cell<bool>,
    /// Whether the handshake has left room for a read in flight.
    may_read: Cell<bool>,
    senders: Waiters,
    receivers: Waiters,
    supervisor: Waiter,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Connecting,
    Open,
    /// Closed by its owner, and still delivering what was started.
    Lingering,
    /// Nothing more is posted.
    Stopping,
    /// Nothing more arrives.
    Stopped,
}

struct Live {
    qp: Qp,
    sends: SendQueue,
    keys: Keys,
    hub: Rc<Hub>,
}

impl Connection {
    /// Gives `endpoint` a queue pair, and starts the handshake.
    pub(super) fn start(
        endpoint: Endpoint,
        asked: Option<ReadDepths>,
        options: &Options,
    ) -> io::Result<Rc<Self>> {
        let mechanisms = Mechanisms::in_use()?;
        let shared = Domain::shared(endpoint.id.context())?;
        let mut keys = Keys::new(&shared, options.isolated)?;
        let send_depth = options.send_depth.min(Hub::deepest_queue(&shared));
        let recv_depth = options.recv_depth.min(Hub::deepest_queue(&shared));
        let hub = Hub::with_room(&shared, send_depth + recv_depth)?;

        let mut arrivals = Arrivals::default();
        let (receiving, reserved) =
            match hub.srq().filter(|_| options.shared_receives && !keys.is_isolated()) {
                Some(srq) => (Receiving::Shared(srq), send_depth),
                None => {
                    let register = |memory: &Buffer| keys.local(memory.segment());
                    arrivals.slots = Some(Slots::new(recv_depth, options.max_message, register)?);
                    (Receiving::Own { depth: recv_depth }, send_depth + recv_depth)
                }
            };
        let mut qp = Qp::new(endpoint, &keys.domain, &hub.cq, send_depth, receiving)?;
        if !mechanisms.inline {
            qp.max_inline = 0;
        }
        let connection = hub.join(qp.number(), reserved, |key| Self {
            key,
            live: RefCell::new(Some(Live {
                qp,
                sends: SendQueue::new(send_depth, mechanisms),
                keys,
                hub: hub.clone(),
            })),
            arrivals: RefCell::new(arrivals),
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
            inward: READ_DEPTH.min(shared.limits.reads_in).min(asked.inward),
            outward: READ_DEPTH.min(shared.limits.reads_out).min(asked.outward),
        };
        let handshake = connection.live().and_then(|mut live| {
            connection.post_receives(&live.qp)?;
            live.qp.endpoint.id.establish(depths)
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
            live.sends.complete_before(end, |held| self.release(held, &live.hub, || Ok(())));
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

    pub(super) fn fail(&self, error: io::Error) {
        self.end(error.into(), Phase::Stopping);
    }

    fn end(&self, ending: Ending, phase: Phase) {
        ending.record(&self.ending);
        self.advance(phase);
    }

    fn advance(&self, phase: Phase) {
        if phase > self.phase.get() {
            self.phase.set(phase);
            self.senders.wake();
            self.receivers.wake();
            self.supervisor.wake();
        }
    }

    fn error(&self) -> io::Error {
        self.ending.get().map_or_else(shut_down, Ending::error)
    }

    /// The queue pair and what goes with it, for as long as requests may be posted.
    fn live(&self) -> io::Result<RefMut<'_, Live>> {
        let live = RefMut::filter_map(self.live.borrow_mut(), Option::as_mut).ok();
        live.filter(|_| self.phase.get() < Phase::Stopping).ok_or_else(|| self.error())
    }

    fn schedule(&self, hub: &Hub) {
        if !self.scheduled.replace(true) {
            hub.schedule(self.key);
        }
    }

    fn schedule_sends(&self, live: &Live) {
        if live.sends.should_post() {
            self.schedule(&live.hub);
        }
    }

    fn release(&self, held: Held, hub: &Hub, result: impl FnOnce() -> io::Result<()>) {
        match held {
            Held::Nothing | Held::Shared(_) => {}
            Held::Staged(buffer) => hub.staging.borrow_mut().give_back(buffer),
            Held::Owned(buffer, ticket) => self.outcomes.finish(ticket, result(), Some(buffer)),
            Held::Window(_, ticket) => self.outcomes.finish(ticket, result(), None),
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
                _ => Ok((live.keys.local(buffer.segment())?, limits.message, live)),
            }
        });
        match prepared {
            Ok((key, piece, mut live)) => {
                live.sends.push_owned(op, buffer, key, ticket, piece);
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
                (inline < len).then(|| live.hub.staging.borrow_mut().take(len, &mut live.keys));
            match staged {
                Some(Ok((mut buffer, key))) => {
                    data.take(len, |bytes| buffer.extend_from_slice(bytes));
                    live.sends.push_staged(op.piece(offset, len == rest), buffer, key);
                }
                // Without memory for a copy, a write can still go inline, piece by piece.
                Some(Err(error)) if !divisible || inline == 0 => {
                    return if offset == 0 { Err(error) } else { Ok(()) };
                }
                _ => live.sends.push_inline(op.piece(offset, inline == rest), data, inline),
            }
            if data.len() == 0 || !live.sends.has_room() {
                return Ok(());
            }
        }
    }

    fn try_pin(&self, buffer: &Buffer) -> bool {
        self.live().is_ok_and(|mut live| live.keys.spare_local(buffer.segment()).is_some())
    }

    fn lend(&self, op: Op, buffer: &Arc<Buffer>, range: Range<usize>) -> io::Result<usize> {
        let mut live = self.live()?;
        let Some(key) = live.keys.spare_local(buffer.segment()) else {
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

    fn grant(&self, region: &Region, ticket: Ticket) -> io::Result<(GrantKey, Remote)> {
        let live = &mut *self.live()?;
        let (key, remote, window) = live.keys.grant(region)?;
        match window {
            Some(window) => live.sends.push_bind(window, region.access(), ticket),
            None => self.outcomes.finish(ticket, Ok(()), None),
        }
        self.schedule_sends(live);
        Ok((key, remote))
    }

    fn revoke(&self, key: GrantKey) {
        if let Some(live) = &mut *self.live.borrow_mut() {
            live.keys.revoke(key);
        }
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

/// Follows the connection's events, and takes it down. If the runtime drops it first, that does too.
struct Supervisor(Rc<Connection>);

impl Supervisor {
    async fn run(self) {
        let connection = &*self.0;
        poll_fn(|cx| self.poll_phase(cx, Phase::Lingering)).await;
        let delivered = poll_fn(|cx| match self.poll_phase(cx, Phase::Stopping) {
            Poll::Ready(()) => Poll::Ready(()),
            Poll::Pending => connection.poll_flush(cx).map(drop),
        });
        let _ = timeout(LINGER, delivered).await;

        let Some((hub, alarm)) = self.stop() else { return };
        if connection.arrivals.borrow().slots.is_none() {
            let _ = timeout(DRAIN, poll_fn(|cx| alarm.poll_drained(cx))).await;
            // Some devices discard a queue pair's completions with it, and we would lose the slots.
            hub.drain();
        }
    }

    /// Acts on the events of the connection manager and the device, until `phase` is reached.
    fn poll_phase(&self, cx: &Context<'_>, phase: Phase) -> Poll<()> {
        let connection = &*self.0;
        if let Ok(live) = connection.live() {
            while let Poll::Ready(event) = live.qp.endpoint.poll_event(cx) {
                match event {
                    Event::Progress | Event::Request(..) => {
                        live.qp.shorten_rnr_delay();
                        connection.advance(Phase::Open);
                        continue;
                    }
                    Event::Disconnected => connection.end(Ending::Disconnected, Phase::Stopping),
                    Event::Failed(error) => connection.fail(error),
                }
                break;
            }
            if let Poll::Ready(fault) = live.qp.alarm.poll_fault(cx) {
                live.hub.broken.set(live.hub.broken.get() || fault == DEVICE_FAILED);
                connection.fail(io::Error::new(io::ErrorKind::ConnectionAborted, fault));
            }
        }
        if connection.phase.get() >= phase {
            Poll::Ready(())
        } else {
            connection.supervisor.wait(cx)
        }
    }

    /// Stops the queue pair, and collects the messages that came before.
    fn stop(&self) -> Option<(Rc<Hub>, Arc<Alarm>)> {
        let connection = &*self.0;
        connection.fail(shut_down());
        let (hub, alarm) = connection.live.borrow().as_ref().map(|live| {
            live.qp.endpoint.id.disconnect();
            (live.hub.clone(), live.qp.alarm.clone())
        })?;
        hub.drain();
        connection.advance(Phase::Stopped);
        Some((hub, alarm))
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let connection = &*self.0;
        if connection.phase.get() < Phase::Stopped {
            self.stop();
        }
        let Some(Live { qp, mut sends, mut keys, hub }) = connection.live.take() else { return };
        let fail = |held| connection.release(held, &hub, || Err(connection.error()));
        keys.revoke_all();
        sends.take_windows(fail);
        drop(qp);
        connection.abandoned.set(!sends.is_empty());
        connection.senders.wake();
        sends.abandon(fail);
        hub.leave(connection.key);
    }
}
