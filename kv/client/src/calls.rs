//! The calls of a [`Client`](super::Client), from when they are made until their replies are taken.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::{io, mem};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::{Grant, Region};
use slab::Slab;

use super::direct::Transfer;
use super::error::duplicate;
use super::grants::{LastingGrants, Need};
use super::{Command, Connection, Error, Result, Value};

/// Beyond either, calls wait their turn, and can still be cancelled without effect.
const IN_FLIGHT: usize = 16_384;
const UNSENT_BYTES: usize = 1 << 20;

/// Commands whose effect on the connection would reach other tasks' calls, or vanish with it.
const STATEFUL: &[&str] = &[
    "AUTH",
    "DISCARD",
    "EXEC",
    "HELLO",
    "MONITOR",
    "MULTI",
    "PSUBSCRIBE",
    "PSYNC",
    "PUNSUBSCRIBE",
    "QUIT",
    "REPLCONF",
    "RESET",
    "SELECT",
    "SSUBSCRIBE",
    "SUBSCRIBE",
    "SUNSUBSCRIBE",
    "SYNC",
    "UNSUBSCRIBE",
    "UNWATCH",
    "WATCH",
];

/// What is sent as a unit, with no other call's commands within it.
pub(super) enum Submission {
    One(Command),
    /// Its reply is an array of theirs. It is not empty.
    Many(Vec<Command>),
    Transfer(Transfer),
    /// Opens a region that has a lasting grant. Its reply is that of a `PING`.
    Grant(Region),
}

pub(super) fn check_shareable(command: &Command) -> Result<()> {
    let mut words = command.words();
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    let name = words.next().unwrap_or_default();
    if STATEFUL.iter().any(|stateful| is(name, stateful))
        || (is(name, "CLIENT") && words.next().is_some_and(|word| is(word, "REPLY")))
    {
        let advice = "use Options, transaction(), a Subscriber or a Connection";
        return Err(Error::Invalid(format!(
            "{} would change a shared connection: {advice}",
            name.escape_ascii()
        )));
    }
    Ok(())
}

#[derive(Default)]
pub(super) struct Calls {
    slots: Slab<Slot>,
    queued: VecDeque<usize>,
    /// A transfer whose memory is being opened to the server. The calls after it wait.
    granting: Option<(usize, Granting)>,
    sent: VecDeque<Sent>,
    pub(super) lasting: LastingGrants,
    driver: Option<Waker>,
    /// Set once there is no driver any more.
    closed: bool,
}

type Granting = LocalBoxFuture<'static, io::Result<(Command, Grants)>>;
pub(super) type Grants = Vec<Rc<Grant>>;

enum Slot {
    Queued(Submission, Waker),
    /// It lets go of its grants, however it ends.
    Sent(Waker, Grants),
    Done(Result<Value>, Grants),
    /// Its future was dropped, and its key is still in one of the queues.
    Abandoned,
}

struct Sent {
    key: usize,
    /// For several commands: how many, and their replies so far.
    many: Option<(usize, Vec<Value>)>,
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
        while self.poll_granting(connection, cx).is_ready()
            && self.sent.len() < IN_FLIGHT
            && connection.unsent() < UNSENT_BYTES
            && let Some(key) = self.queued.pop_front()
        {
            let Slot::Queued(submission, waker) =
                mem::replace(&mut self.slots[key], Slot::Abandoned)
            else {
                self.slots.remove(key);
                continue;
            };
            self.slots[key] = Slot::Sent(waker, Vec::new());
            let mut many = None;
            match submission {
                Submission::One(command) => connection.send(command),
                Submission::Transfer(transfer) => {
                    let needs = transfer.needs(&self.lasting);
                    // Otherwise each call would register its whole region, which costs more than a copy.
                    let suits = |direct: &Direct| {
                        direct.has_cheap_grants()
                            || needs.iter().all(|it| matches!(it, Need::Lasting(_)))
                    };
                    if let Some(direct) = connection.direct().filter(suits) {
                        self.granting = Some((key, transfer.grant(needs, direct).boxed_local()));
                        continue;
                    }
                    connection.send(transfer.into_plain());
                }
                Submission::Grant(region) => {
                    let ping = Command::new("PING");
                    if let Some((direct, lasting)) =
                        connection.direct().zip(self.lasting.find(&region))
                    {
                        let grant = async move {
                            Ok((ping, vec![Need::Lasting(lasting).meet(&direct).await?]))
                        };
                        self.granting = Some((key, grant.boxed_local()));
                        continue;
                    }
                    connection.send(ping);
                }
                Submission::Many(commands) => {
                    many = Some((commands.len(), Vec::new()));
                    commands.into_iter().for_each(|command| connection.send(command));
                }
            }
            self.sent.push_back(Sent { key, many });
        }
        self.sent.len() > before
    }

    /// Sends the transfer that is being granted, if there is one, once that is done.
    fn poll_granting(&mut self, connection: &mut Connection, cx: &mut Context<'_>) -> Poll<()> {
        let Some((key, granting)) = &mut self.granting else { return Poll::Ready(()) };
        let (key, granted) = (*key, ready!(granting.poll_unpin(cx)));
        self.granting = None;
        match (granted, &mut self.slots[key]) {
            (Ok((command, grants)), Slot::Sent(_, held)) => {
                *held = grants;
                connection.send(command);
                self.sent.push_back(Sent { key, many: None });
            }
            (Ok(_), _) => drop(self.slots.remove(key)),
            (Err(error), _) => self.finish(key, Err(Error::Unsent(error))),
        }
        Poll::Ready(())
    }

    pub(super) fn answer(&mut self, mut reply: Value) -> io::Result<()> {
        let Some(oldest) = self.sent.front_mut() else {
            // A server that turns a client away says why.
            let text =
                if let Value::Error(text) = &reply { text } else { &b"a reply to no command"[..] };
            return Err(io::Error::other(format!("the server sent {}", text.escape_ascii())));
        };
        if let Some((count, replies)) = &mut oldest.many {
            replies.push(reply);
            if replies.len() < *count {
                return Ok(());
            }
            reply = Value::Array(mem::take(replies));
        }
        let key = oldest.key;
        self.sent.pop_front();
        self.finish(key, Ok(reply));
        Ok(())
    }

    /// Whether any call has been sent, and has no reply.
    pub(super) fn are_awaited(&self) -> bool {
        !self.sent.is_empty()
    }

    /// Fails every call. Those not yet sent too, so that none overtakes one that was made before it.
    pub(super) fn connection_lost(&mut self, error: &io::Error) {
        while let Some(sent) = self.sent.pop_front() {
            self.finish(sent.key, Err(Error::Unanswered(duplicate(error))));
        }
        self.fail_queued(&Error::Unsent(duplicate(error)));
        self.lasting.connection_lost();
    }

    pub(super) fn fail_queued(&mut self, error: &Error) {
        self.granting.take().into_iter().for_each(|(key, _)| self.queued.push_front(key));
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
            Slot::Queued(_, waker) | Slot::Sent(waker, _) => (waker, Vec::new()),
            _ => return drop(self.slots.remove(key)),
        };
        self.slots[key] = Slot::Done(result, grants);
        waker.wake();
    }
}

pub(super) fn shut_down() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the client's runtime has shut down")
}

/// A call. It takes its place in line when it is first polled, and ends with the grants that it held.
pub(super) struct Call<'a> {
    calls: &'a RefCell<Calls>,
    submission: Option<Submission>,
    key: Option<usize>,
}

impl<'a> Call<'a> {
    pub(super) fn new(calls: &'a RefCell<Calls>, submission: Submission) -> Self {
        Self { calls, submission: Some(submission), key: None }
    }
}

impl Future for Call<'_> {
    type Output = (Result<Value>, Grants);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let calls = &mut *self.calls.borrow_mut();
        if let Some(submission) = self.submission.take() {
            if calls.closed {
                return Poll::Ready((Err(Error::Unsent(shut_down())), Vec::new()));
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
        let Slot::Done(result, grants) = calls.slots.remove(key) else {
            unreachable!("only drop abandons a call")
        };
        Poll::Ready((result, grants))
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
