//! One shared-memory connection. An operation is complete as soon as it has started.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use futures::future::LocalBoxFuture;
use socket2::Socket;

use super::exports::{Exports, Outgoing};
use super::imports::{Imports, Memory};
use super::inbox::{ASLEEP, Consumer, Inbox, Producer, WANTS_ROOM};
use super::lending::Lending;
use super::notes::{self, Note};
use super::poller::Rings;
use crate::event_loop::Core;
use crate::executor::{Role, Waiter, Waiters, budget};
use crate::fabric::link::{
    COPIED_BYTES, Ending, Gather, GrantKey, Link, MAX_GRANTS, Op, within_handshake_limit,
};
use crate::fabric::memory::RegionExt;
use crate::fabric::outcomes::{Outcomes, Ticket};
use crate::fabric::{Access, Buffer, Grant, Message, Region, Remote, usage};
use crate::reactor::{Interest, Watch, shut_down};

/// Notes that may wait for room in the socket: one to map, grant and unmap each possible region.
const OUTBOX: usize = 4 * MAX_GRANTS;

pub(super) struct Connection {
    this: Weak<Self>,
    ours: Inbox,
    theirs: Inbox,
    consumer: RefCell<Consumer>,
    producer: RefCell<Producer>,
    exports: RefCell<Exports>,
    imports: RefCell<Imports>,
    lending: Lending,
    /// `None` once the connection is over.
    live: RefCell<Option<Live>>,
    outbox: RefCell<VecDeque<Pending>>,
    outcomes: Outcomes,
    ending: OnceCell<Ending>,
    /// Whether the core polls it. If not, its doorbell is on.
    polled: Cell<bool>,
    /// Whether anything has happened on it since the core last woke.
    active: Cell<bool>,
    /// The progress that the peer has yet to be told of, in this turn.
    progress: Cell<Option<Progress>>,
    wants_room: Cell<bool>,
    senders: Waiters,
    receivers: Waiters,
    supervisor: Waiter,
}

struct Live {
    socket: Watch<Socket>,
    rings: Rc<Rings>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Progress {
    Room,
    Message,
}

enum Pending {
    Note(Outgoing),
    /// A grant, which works once the notes before it are in the socket.
    Grant(Ticket),
}

impl Connection {
    pub(super) fn start(socket: Watch<Socket>, ours: Inbox, theirs: Inbox) -> Rc<Self> {
        let connection = Rc::new_cyclic(|this| Self {
            this: this.clone(),
            ours,
            theirs,
            consumer: RefCell::default(),
            producer: RefCell::default(),
            exports: RefCell::default(),
            imports: RefCell::default(),
            lending: Lending::default(),
            live: RefCell::new(Some(Live { socket, rings: Rings::of_this_core() })),
            outbox: RefCell::default(),
            outcomes: Outcomes::default(),
            ending: OnceCell::new(),
            polled: Cell::new(false),
            active: Cell::new(false),
            progress: Cell::new(None),
            wants_room: Cell::new(false),
            senders: Waiters::default(),
            receivers: Waiters::default(),
            supervisor: Waiter::default(),
        });
        connection.activate();
        usage::QUEUE_PAIRS.add(1);
        let supervisor = Supervisor(connection.clone());
        let supervise = poll_fn(move |cx| supervisor.poll(cx));
        Core::with(|core| core.spawn(Role::Cleanup, supervise));
        connection
    }

    /// Wakes the tasks that the peer has made progress for, and returns a count of that progress.
    pub(super) fn look(&self) -> usize {
        if self.ending.get().is_some() {
            return 0;
        }
        let arrived = self.consumer.borrow_mut().look(&self.ours);
        let mut count = self.or_end(arrived).unwrap_or(1);
        if count > 0 {
            self.receivers.wake();
        }
        if self.wants_room.get() && self.has_room().unwrap_or(true) {
            self.set_wants_room(false);
            self.senders.wake();
            count += 1;
        }
        self.active.set(self.active.get() || count > 0);
        count
    }

    pub(super) fn ask_for_doorbell(&self) {
        self.ours.word(ASLEEP).store(1, Ordering::Relaxed);
    }

    /// After a sleep: returns whether it is to be polled again.
    pub(super) fn resume_if_active(&self) -> bool {
        self.polled.set(self.active.take());
        if self.polled.get() {
            self.ours.word(ASLEEP).store(0, Ordering::Relaxed);
        }
        self.polled.get()
    }

    /// The caller has fenced.
    pub(super) fn ring_if_needed(&self) {
        let is_set = |word| self.theirs.word(word).load(Ordering::Relaxed) != 0;
        let matters = self.progress.take() == Some(Progress::Message) || is_set(WANTS_ROOM);
        if matters
            && is_set(ASLEEP)
            && self.theirs.word(ASLEEP).swap(0, Ordering::Relaxed) != 0
            && let Some(live) = &*self.live.borrow()
        {
            match Note::Doorbell.send(live.socket.get(), None) {
                // What fills the socket wakes the peer as well.
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                    self.socket_failed(error)
                }
                _ => {}
            }
        }
    }

    fn activate(&self) {
        self.active.set(true);
        if !self.polled.replace(true) {
            self.ours.word(ASLEEP).store(0, Ordering::Relaxed);
            self.with_rings(Rings::add);
        }
    }

    fn progressed(&self, progress: Progress) {
        // An answer is likely to follow.
        self.activate();
        if self.progress.replace(self.progress.get().max(Some(progress))).is_none() {
            self.with_rings(Rings::schedule);
        }
    }

    fn with_rings(&self, act: impl FnOnce(&Rings, Rc<Self>)) {
        if let (Some(live), Some(this)) = (&*self.live.borrow(), self.this.upgrade()) {
            act(&live.rings, this);
        }
    }

    fn has_room(&self) -> io::Result<bool> {
        let room = self.producer.borrow_mut().has_room(&self.theirs);
        self.or_end(room)
    }

    fn set_wants_room(&self, wants: bool) {
        self.wants_room.set(wants);
        self.ours.word(WANTS_ROOM).store(wants.into(), Ordering::Relaxed);
    }

    /// Reads one note. Returns `WouldBlock` if there is none, and ends the connection on any error.
    fn receive_note(&self, socket: &Socket) -> io::Result<()> {
        match Note::receive(socket) {
            Ok(Some((note, file))) => {
                let applied = self.apply(socket, note, file);
                self.activate();
                self.or_end(applied)
            }
            Ok(None) => {
                self.end(Ending::Disconnected);
                Err(self.error())
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
            Err(error) => self.or_end(Err(error)),
        }
    }

    fn apply(&self, socket: &Socket, note: Note, file: Option<OwnedFd>) -> io::Result<()> {
        match note {
            Note::Guard(address) => {
                let refusal = self.imports.borrow_mut().meet(socket, &self.theirs, address);
                self.enqueue(Pending::Note((Note::Verdict(refusal), None)));
            }
            Note::Verdict(refusal) => {
                self.lending.hear(refusal);
                self.senders.wake();
            }
            _ => self.imports.borrow_mut().apply(note, file)?,
        }
        Ok(())
    }

    /// Resolves once the peer can reach `region`, which it cannot map.
    fn poll_lending(&self, cx: &Context<'_>, region: &Region) -> Poll<io::Result<()>> {
        let live = self.live.borrow();
        let (Some(live), None) = (&*live, self.ending.get()) else {
            return Poll::Ready(Err(self.error()));
        };
        let ends = (live.socket.get(), &self.ours, &self.theirs);
        match self.lending.poll_ready(region, ends, |it| self.enqueue(Pending::Note((it, None)))) {
            Poll::Pending => self.senders.wait(cx),
            ready => ready,
        }
    }

    /// Sends what the outbox holds, until the socket is full.
    fn send_notes(&self, socket: &Socket) -> io::Result<()> {
        let mut outbox = self.outbox.borrow_mut();
        while let Some(next) = outbox.front() {
            if let Pending::Note((note, file)) = next {
                note.send(socket, file.as_ref().map(|file| file.as_fd()))?;
            }
            if let Some(Pending::Grant(ticket)) = outbox.pop_front() {
                self.outcomes.finish(ticket, Ok(()), None);
            }
        }
        Ok(())
    }

    fn enqueue(&self, pending: Pending) {
        let mut outbox = self.outbox.borrow_mut();
        outbox.push_back(pending);
        self.supervisor.wake();
        if outbox.len() > OUTBOX {
            self.end(super::violation("does not read its socket").into());
        }
    }

    fn socket_failed(&self, error: io::Error) {
        let hung_up =
            matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset);
        self.end(if hung_up { Ending::Disconnected } else { error.into() });
    }

    fn access(
        &self,
        remote: Remote,
        len: usize,
        needed: Access,
        step: impl FnMut(&Memory, usize, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        if len == 0 {
            return Ok(());
        }
        let is_known = || self.imports.borrow().knows(&self.theirs, remote.key);
        if !is_known()
            && let Some(live) = &*self.live.borrow()
        {
            let _ = (0..OUTBOX)
                .take_while(|_| !is_known())
                .try_for_each(|_| self.receive_note(live.socket.get()));
        }
        self.imports.borrow().access(&self.theirs, remote, len, needed, step)
    }

    /// Sends all of `data`, or writes `len` bytes of it.
    fn transmit(&self, op: Op, data: &mut Gather<'_>, len: usize) -> io::Result<()> {
        if let Op::Write { to, immediate } = op {
            self.access(to, len, Access::WRITE, |memory, offset, count| {
                memory.gather(&self.theirs, offset, data, count)
            })?;
            let Some(immediate) = immediate else { return Ok(()) };
            self.producer.borrow_mut().put_immediate(&self.theirs, immediate);
        } else {
            self.producer.borrow_mut().put_data(&self.theirs, data)?;
        }
        self.progressed(Progress::Message);
        Ok(())
    }

    fn run(&self, op: Op, buffer: &mut [u8]) -> io::Result<()> {
        use Ordering::SeqCst;
        let kept = if let Op::Read { from } = op { buffer.len() - from.len as usize } else { 0 };
        let (len, buffer) = (buffer.len() - kept, &mut buffer[kept..]);
        let (remote, needed) = match op {
            Op::Read { from } => (from, Access::READ),
            Op::CompareAndSwap { at, .. } | Op::FetchAdd { at, .. } => (at, Access::ATOMIC),
            _ => return self.transmit(op, &mut Gather::new(&[IoSlice::new(buffer)], len), len),
        };
        self.access(remote, len, needed, |memory, offset, count| {
            let old = match op {
                Op::CompareAndSwap { expected, new, .. } => memory
                    .word(offset)?
                    .compare_exchange(expected, new, SeqCst, SeqCst)
                    .unwrap_or_else(|old| old),
                Op::FetchAdd { amount, .. } => memory.word(offset)?.fetch_add(amount, SeqCst),
                _ => {
                    let out = &mut buffer[offset - remote.addr as usize..][..count];
                    return memory.read(&self.theirs, offset, out);
                }
            };
            buffer.copy_from_slice(&old.to_ne_bytes());
            Ok(())
        })
    }

    /// An error ends the connection, as it does on a device.
    fn or_end<T>(&self, result: io::Result<T>) -> io::Result<T> {
        result.map_err(|error| {
            self.end(error.into());
            self.error()
        })
    }

    fn end(&self, ending: Ending) {
        if self.ending.get().is_none() {
            // What the peer sent before is still to be received. If it is corrupt, it stays unseen.
            let _ = self.consumer.borrow_mut().look(&self.ours);
            ending.record(&self.ending);
            self.senders.wake();
            self.receivers.wake();
            self.supervisor.wake();
        }
    }

    fn error(&self) -> io::Error {
        self.ending.get().map_or_else(shut_down, Ending::error)
    }
}

impl Link for Connection {
    fn outcomes(&self) -> &Outcomes {
        &self.outcomes
    }

    fn poll_room(&self, cx: &mut Context<'_>, notifies: bool) -> Poll<io::Result<()>> {
        if self.ending.get().is_some() {
            return Poll::Ready(Err(self.error()));
        }
        if !notifies || self.has_room()? {
            return Poll::Ready(Ok(()));
        }
        self.set_wants_room(true);
        self.activate();
        self.senders.wait(cx)
    }

    fn start(&self, op: Op, mut buffer: Buffer, ticket: Ticket) {
        let result = self.or_end(self.run(op, &mut buffer));
        self.outcomes.finish(ticket, result, Some(buffer));
    }

    fn copy(&self, op: Op, data: &mut Gather<'_>) -> io::Result<()> {
        let len = data.len().min(COPIED_BYTES);
        self.or_end(self.transmit(op.piece(0, len == data.len()), data, len))
    }

    fn grant(
        self: Rc<Self>,
        region: &Region,
        _: Range<usize>,
    ) -> LocalBoxFuture<'_, io::Result<Grant>> {
        Box::pin(async move {
            if region.is_foreign() {
                within_handshake_limit(poll_fn(|cx| self.poll_lending(cx, region))).await?;
            }
            let tell = |note| self.enqueue(Pending::Note(note));
            let (key, remote) = self.exports.borrow_mut().grant(&self.ours, region, tell)?;
            let grant = Grant::new(self.clone(), key, remote.addr, vec![remote]);
            // The key works once the peer has been told of the region.
            if !self.outbox.borrow().is_empty() {
                let (ticket, receipt) = self.outcomes.open();
                self.enqueue(Pending::Grant(ticket));
                receipt.await.0?;
            }
            Ok(grant)
        })
    }

    fn revoke(&self, key: GrantKey) {
        let peer_may_write = |region: &Region| {
            let is_worth_waiting_for = match self.ending.get() {
                None | Some(Ending::Closed) => true,
                Some(Ending::Disconnected) => false,
                // It has had its chance. But a late write would hit the program's next use of its memory.
                Some(Ending::Failed(..)) => region.is_foreign(),
            };
            let live = self.live.borrow();
            is_worth_waiting_for
                && live.as_ref().is_none_or(|live| !notes::has_hung_up(live.socket.get()))
        };
        let (guard, tell) = (self.lending.guard(), |note| self.enqueue(Pending::Note(note)));
        let _ = self.or_end(self.exports.borrow_mut().revoke(
            &self.ours,
            key,
            guard,
            peer_may_write,
            tell,
        ));
    }

    fn poll_flush(&self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_recv(&self, cx: &mut Context<'_>, out: &mut [u8]) -> Poll<io::Result<Option<Message>>> {
        let taken = self.consumer.borrow_mut().take(&self.ours, out);
        match (self.or_end(taken)??, self.ending.get()) {
            (Some(message), _) => {
                self.progressed(Progress::Room);
                Poll::Ready(Ok(Some(message)))
            }
            (None, Some(ending)) => Poll::Ready(ending.last_receive()),
            (None, None) => self.receivers.wait(cx),
        }
    }

    fn close(&self) {
        self.end(Ending::Closed);
    }
}

/// Serves the socket until the connection ends, and then hangs up. If the runtime drops it, it does too.
struct Supervisor(Rc<Connection>);

impl Supervisor {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        let connection = &*self.0;
        let Some(Live { socket, .. }) = &*connection.live.borrow() else { return Poll::Ready(()) };
        let _ = connection.supervisor.wait::<()>(cx);
        if connection.ending.get().is_none()
            && let Poll::Ready(Err(error)) =
                socket.poll_io(cx, Interest::Write, |socket| connection.send_notes(socket))
        {
            connection.socket_failed(error);
        }
        while connection.ending.get().is_none() {
            let note = budget::spend(cx, |cx| {
                socket.poll_io(cx, Interest::Read, |socket| connection.receive_note(socket))
            });
            let _ = connection.or_end(ready!(note));
        }
        Poll::Ready(())
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let connection = &self.0;
        connection.end(shut_down().into());
        if let Some(live) = connection.live.take() {
            live.rings.remove(connection);
            // A forked child may have the socket too, and closing it would then tell the peer nothing.
            let _ = live.socket.get().shutdown(Shutdown::Both);
        }
        // After the hang-up, so that the peer takes that for the cause.
        connection.exports.borrow().suspend(&connection.ours);
        connection.imports.take();
        for pending in connection.outbox.take() {
            if let Pending::Grant(ticket) = pending {
                connection.outcomes.finish(ticket, Err(connection.error()), None);
            }
        }
        usage::QUEUE_PAIRS.subtract(1);
    }
}
