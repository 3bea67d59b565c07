//! The calls of a [`Client`](super::Client), from when they are made until their replies are taken.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::{io, mem};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_runtime::fabric::Region;
use slab::Slab;

use super::error::duplicate;
use super::grants::{Grants, LastingGrants};
use super::landing::Landing;
use super::route::{Route, route, route_grant};
use super::shipment::{Shipment, Verb};
use super::{Command, Connection, Error, Options, Result, Value};

/// Beyond either, calls wait their turn, and can still be cancelled without effect.
const IN_FLIGHT: usize = 16_384;
const UNSENT_BYTES: usize = 1 << 20;

/// What is sent as a unit, with no other call's commands within it.
pub(super) enum Submission {
    One(Command),
    /// Its reply is an array of theirs. It is not empty.
    Many(Vec<Command>),
    /// The same, for commands that may have to be sent to another node.
    Kept(Vec<Arc<Command>>),
    Ship(Shipment),
    /// Opens a region that has a lasting grant. Its reply is that of a `PING`.
    Grant(Region),
}

#[derive(Default)]
pub(super) struct Calls {
    slots: Slab<Slot>,
    queued: VecDeque<usize>,
    /// A call whose memory is being opened to the server. The calls after it wait.
    routing: Option<(usize, LocalBoxFuture<'static, io::Result<Route>>)>,
    sent: VecDeque<Sent>,
    /// How many of those have been [withdrawn](Call::withdraw).
    withdrawn: usize,
    pub(super) lasting: LastingGrants,
    /// Whether the server on the present connection is known not to have `MEXISTS`.
    pub(super) lacks_lookups: bool,
    /// What has made the present connection, if there is one.
    pub(super) reached: Option<Options>,
    /// Counts the replies.
    pub(super) answers: u64,
    /// Counts the connections that were lost or could not be made.
    pub(super) failures: u64,
    driver: Option<Waker>,
    /// Set once there is no driver any more.
    closed: bool,
}

/// How a call has ended, and the grants that it held if the server moved its values directly.
pub(super) type Ending = (Result<Value>, Option<Grants>);

enum Slot {
    Queued(Submission, Waker),
    /// It lets go of its grants, however it ends.
    Sent(Waker, Option<Grants>),
    Done(Ending),
    /// Its future was dropped, and its key is still in one of the queues.
    Abandoned,
}

struct Sent {
    key: usize,
    /// Boxed, since most calls are one command.
    many: Option<Box<Many>>,
    is_withdrawn: bool,
}

/// A call of several commands.
struct Many {
    count: usize,
    replies: Vec<Value>,
    landing: Option<Landing>,
    /// The caller's memory is being sent from, until the transport has taken this many bytes.
    lent_until: u64,
    asking: Asking,
}

/// Whether each command of a call follows an `ASKING`, whose reply is dropped.
#[derive(Clone, Copy, PartialEq)]
enum Asking {
    No,
    /// The next reply is to an `ASKING`.
    Due,
    Answered,
}

impl Many {
    fn new(count: usize) -> Box<Self> {
        let replies = Vec::new();
        Box::new(Self { count, replies, landing: None, lent_until: 0, asking: Asking::No })
    }

    fn of_shipment(count: usize, is_asking: bool) -> Box<Self> {
        let mut many = Self::new(count);
        many.asking = if is_asking { Asking::Due } else { Asking::No };
        many
    }
}

impl Calls {
    /// Resolves when a call waits to be sent. Until the next one comes, it also wakes `cx` for that.
    pub(super) fn poll_queued(&mut self, cx: &Context<'_>) -> Poll<()> {
        self.driver.get_or_insert_with(|| cx.waker().clone());
        if self.queued.is_empty() { Poll::Pending } else { Poll::Ready(()) }
    }

    /// Hands the connection as many calls as it has room for, and returns whether there were any.
    pub(super) fn send(&mut self, connection: &mut Connection, cx: &mut Context<'_>) -> bool {
        let before = self.sent.len();
        while self.poll_routing(connection, cx).is_ready()
            && self.sent.len() < IN_FLIGHT
            && connection.unsent() < UNSENT_BYTES
            && !self.may_be_cut()
            && let Some(key) = self.queued.pop_front()
        {
            let Slot::Queued(submission, waker) =
                mem::replace(&mut self.slots[key], Slot::Abandoned)
            else {
                self.slots.remove(key);
                continue;
            };
            self.slots[key] = Slot::Sent(waker, None);
            match submission {
                Submission::One(command) => {
                    connection.send(command);
                    self.note_sent(key, None);
                }
                Submission::Many(commands) => {
                    self.note_sent(key, Some(Many::new(commands.len())));
                    commands.into_iter().for_each(|command| connection.send(command));
                }
                Submission::Kept(commands) => {
                    self.note_sent(key, Some(Many::new(commands.len())));
                    commands.into_iter().for_each(|command| connection.send_kept(command));
                }
                Submission::Ship(shipment) => {
                    self.routing =
                        Some((key, route(shipment, &self.lasting, connection).boxed_local()));
                }
                Submission::Grant(region) => {
                    self.routing =
                        Some((key, route_grant(region, &self.lasting, connection).boxed_local()));
                }
            }
        }
        self.sent.len() > before
    }

    /// Sends the call whose memory is being opened, if there is one, once that is done.
    fn poll_routing(&mut self, connection: &mut Connection, cx: &mut Context<'_>) -> Poll<()> {
        let Some((key, routing)) = &mut self.routing else { return Poll::Ready(()) };
        let (key, route) = (*key, ready!(routing.poll_unpin(cx)));
        self.routing = None;
        let Slot::Sent(_, held) = &mut self.slots[key] else {
            self.slots.remove(key);
            return Poll::Ready(());
        };
        let sent = route.and_then(|route| match route {
            Route::Direct(command, grants) => {
                *held = Some(grants);
                connection.send(command);
                Ok(None)
            }
            Route::Cut { commands, is_asking, grants } => {
                *held = Some(grants);
                let many = Many::of_shipment(commands.len(), is_asking);
                for command in commands {
                    connection.send_asking(is_asking);
                    connection.send(command);
                }
                Ok(Some(many))
            }
            Route::Stream(shipment) => {
                shipment.send_through(connection)?;
                let is_asking = shipment.is_asking();
                let Shipment { verb, items, cuts } = shipment;
                if verb.is_atomic() {
                    return Ok(cuts.map(|_| Many::of_shipment(1, is_asking)));
                }
                let mut many = Many::of_shipment(items.len(), is_asking);
                match verb {
                    Verb::GetEach => many.landing = Some(Landing::new(items)),
                    _ => many.lent_until = connection.taken() + connection.unsent() as u64,
                }
                Ok(Some(many))
            }
        });
        match sent {
            Ok(many) => self.note_sent(key, many),
            Err(error) => self.finish(key, Err(Error::Unsent(error))),
        }
        Poll::Ready(())
    }

    fn note_sent(&mut self, key: usize, many: Option<Box<Many>>) {
        self.sent.push_back(Sent { key, many, is_withdrawn: false });
    }

    /// Waits for the next reply or push.
    #[inline(always)]
    pub(super) fn poll_reply(
        &mut self,
        connection: &mut Connection,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Value>> {
        match self.sent.front_mut().and_then(|sent| sent.many.as_deref_mut()) {
            Some(Many {
                landing: Some(landing), asking: Asking::No | Asking::Answered, ..
            }) => landing.poll_reply(connection, cx),
            _ => connection.poll_value(cx),
        }
    }

    /// `taken` is what the transport has taken so far.
    pub(super) fn answer(&mut self, mut reply: Value, taken: u64) -> io::Result<()> {
        self.answers += 1;
        let is_early = |many: &Many| {
            many.replies.len() + 1 == many.count
                && taken < many.lent_until
                && many.asking != Asking::Due
        };
        let Some(oldest) =
            self.sent.front_mut().filter(|it| !it.many.as_deref().is_some_and(is_early))
        else {
            // A server that turns a client away says why.
            let text =
                if let Value::Error(text) = &reply { text } else { &b"a reply to no command"[..] };
            return Err(io::Error::other(format!("the server sent {}", text.escape_ascii())));
        };
        if let Some(Many { count, replies, asking, .. }) = oldest.many.as_deref_mut() {
            match asking {
                Asking::No => {}
                Asking::Answered => *asking = Asking::Due,
                Asking::Due => {
                    *asking = Asking::Answered;
                    return Ok(());
                }
            }
            replies.push(reply);
            if replies.len() < *count {
                return Ok(());
            }
            reply = Value::Array(mem::take(replies));
        }
        let key = oldest.key;
        self.withdrawn -= usize::from(oldest.is_withdrawn);
        self.sent.pop_front();
        self.finish(key, Ok(reply));
        Ok(())
    }

    /// Whether any call has been sent, and has no reply.
    pub(super) fn are_awaited(&self) -> bool {
        !self.sent.is_empty()
    }

    /// Whether any call has no reply yet, whether it has been sent or not.
    pub(super) fn are_waiting(&self) -> bool {
        self.are_awaited() || self.routing.is_some() || !self.queued.is_empty()
    }

    /// Whether the connection carries only calls that have been withdrawn, so that ending it would
    /// harm nobody. Later calls wait until that is decided.
    pub(super) fn may_be_cut(&self) -> bool {
        self.withdrawn > 0 && self.withdrawn == self.sent.len() && self.routing.is_none()
    }

    /// Ends all of the server's access, and then fails the calls that were sent.
    pub(super) fn cut(&mut self, error: &io::Error) {
        self.unroute();
        for (_, slot) in &mut self.slots {
            if let Slot::Sent(_, Some(grants)) | Slot::Done((_, Some(grants))) = slot {
                grants.clear();
            }
        }
        self.lasting.connection_lost();
        while let Some(sent) = self.sent.pop_front() {
            self.finish(sent.key, Err(Error::Unanswered(duplicate(error))));
        }
        (self.withdrawn, self.lacks_lookups, self.reached) = (0, false, None);
    }

    /// Fails every call. Those not yet sent too, so that none overtakes one that was made before it.
    pub(super) fn connection_lost(&mut self, error: &io::Error) {
        self.cut(error);
        self.fail_queued(&Error::Unsent(duplicate(error)));
    }

    fn unroute(&mut self) {
        self.routing.take().into_iter().for_each(|(key, _)| self.queued.push_front(key));
    }

    pub(super) fn fail_queued(&mut self, error: &Error) {
        self.failures += 1;
        while let Some(key) = self.queued.pop_front() {
            self.finish(key, Err(error.duplicate()));
        }
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
        self.connection_lost(&shut_down());
    }

    fn finish(&mut self, key: usize, result: Result<Value>) {
        let (waker, grants) = match mem::replace(&mut self.slots[key], Slot::Abandoned) {
            // A call that has failed cannot wait to release them: the server may still be at work.
            Slot::Sent(waker, grants) if result.is_ok() => (waker, grants),
            Slot::Queued(_, waker) | Slot::Sent(waker, _) => (waker, None),
            _ => return drop(self.slots.remove(key)),
        };
        self.slots[key] = Slot::Done((result, grants));
        waker.wake();
    }
}

pub(super) fn shut_down() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the client's runtime has shut down")
}

pub(super) fn cancelled() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "the call was cancelled")
}

/// A call. It takes its place in line when it is first polled.
pub(super) struct Call<'a> {
    calls: &'a RefCell<Calls>,
    submission: Option<Submission>,
    key: Option<usize>,
}

impl<'a> Call<'a> {
    pub(super) fn new(calls: &'a RefCell<Calls>, submission: Submission) -> Self {
        Self { calls, submission: Some(submission), key: None }
    }

    /// Gives up a call that has been polled. It then resolves as soon as the server can no longer be
    /// at work on it: at once if it has not been sent, and else when it is answered or [cut](Calls::cut).
    pub(super) fn withdraw(&self) {
        let (Some(key), calls) = (self.key, &mut *self.calls.borrow_mut()) else { return };
        if let Some(sent) = calls.sent.iter_mut().find(|sent| sent.key == key) {
            calls.withdrawn += usize::from(!mem::replace(&mut sent.is_withdrawn, true));
        } else if !matches!(calls.slots[key], Slot::Done(_)) {
            calls.routing.take_if(|routing| routing.0 == key);
            calls.queued.retain(|&queued| queued != key);
            calls.finish(key, Err(Error::Unsent(cancelled())));
        }
        calls.driver.take().into_iter().for_each(Waker::wake);
    }
}

impl Future for Call<'_> {
    type Output = Ending;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let calls = &mut *self.calls.borrow_mut();
        if let Some(submission) = self.submission.take() {
            if calls.closed {
                return Poll::Ready((Err(Error::Unsent(shut_down())), None));
            }
            let key = calls.slots.insert(Slot::Queued(submission, cx.waker().clone()));
            calls.queued.push_back(key);
            calls.driver.take().into_iter().for_each(Waker::wake);
            self.key = Some(key);
            return Poll::Pending;
        }
        let key = self.key.expect("a call is not polled after it resolves");
        if let Slot::Queued(_, waker) | Slot::Sent(waker, _) = &mut calls.slots[key] {
            waker.clone_from(cx.waker());
            return Poll::Pending;
        }
        self.key = None;
        let Slot::Done(ending) = calls.slots.remove(key) else {
            unreachable!("only drop abandons a call")
        };
        Poll::Ready(ending)
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        let slots = &mut self.calls.borrow_mut().slots;
        if let Slot::Done(..) = mem::replace(&mut slots[key], Slot::Abandoned) {
            slots.remove(key);
        }
    }
}
