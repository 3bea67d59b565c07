//! Getting each piece of a call to its node, in rounds.
//!
//! A round sends all pieces that are left, to all their nodes at once. A piece stays for the next round
//! only if it has surely not run: a node has refused it, or it was never sent.

use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{Either, join_all, select};
use rdma_kv_runtime::time::sleep;

use super::retries::Retries;
use super::routes::{Route, Routes};
use super::{Address, Refusal};
use crate::calls::cancelled;
use crate::link::Link;
use crate::{Error, Result};

/// A call, as pieces that each belong on one node. They are numbered from 0.
pub(super) trait Cargo {
    /// What a node answers to one piece.
    type Reply;

    /// Whether pieces that share a [key](Self::keys) have to run in their order.
    const IS_ORDERED: bool = false;

    /// The slot of each piece, if it has one.
    fn slots(&self) -> impl Iterator<Item = Option<u16>>;

    fn keys(&self, _piece: usize) -> Vec<&[u8]> {
        Vec::new()
    }

    /// Sends some pieces as one call, and returns a reply for each.
    async fn send(&self, link: &Link, load: &Load) -> Result<Vec<Self::Reply>>;

    /// The error in a reply, if that could be a refusal of the whole piece.
    fn error(reply: &Self::Reply) -> Option<&[u8]>;
}

/// The pieces that go to one node in one round, in their order.
pub(super) struct Load {
    pub(super) pieces: Vec<usize>,
    /// Whether each command has to follow `ASKING`.
    pub(super) is_asking: bool,
    pub(super) is_retry: bool,
}

struct Piece<R> {
    slot: Option<u16>,
    /// Where an `ASK` has sent it.
    asked: Option<Address>,
    /// Of its last try.
    outcome: Option<Result<R>>,
    is_settled: bool,
}

/// Why pieces are left after a round, from the least cause to wait to the greatest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Hitch {
    Redirect,
    Setback,
}

struct Delivery<'a, C: Cargo> {
    routes: &'a Routes,
    cargo: &'a C,
    pieces: Vec<Piece<C::Reply>>,
    retries: Retries,
}

/// How a load has fared.
struct Trip<R> {
    route: Rc<Route>,
    replies: Result<Vec<R>>,
    /// Whether it has failed for want of a connection, and not for a fault of its own.
    is_cut_off: bool,
}

/// Returns the outcome of each piece. For one that it gives up on, that is the last refusal or failure.
/// Once `cancel` resolves it starts no further round.
pub(super) async fn deliver<C: Cargo>(
    routes: &Routes,
    cargo: &C,
    cancel: impl Future<Output = ()>,
) -> Vec<Result<C::Reply>> {
    let piece = |slot| Piece { slot, asked: None, outcome: None, is_settled: false };
    let (pieces, retries) =
        (cargo.slots().map(piece).collect(), Retries::new(routes.seed.connect_timeout));
    let mut delivery = Delivery { routes, cargo, pieces, retries };
    let mut cancel = pin!(cancel);
    while let Some(pause) = delivery.round().await {
        let is_cancelled = match pause {
            Duration::ZERO => cancel.as_mut().now_or_never().is_some(),
            pause => matches!(select(cancel.as_mut(), sleep(pause)).await, Either::Left(_)),
        };
        if is_cancelled {
            delivery.left().for_each(|(_, piece)| piece.outcome = None);
            break;
        }
    }
    let outcomes = delivery.pieces.into_iter().map(|piece| piece.outcome);
    outcomes.map(|outcome| outcome.unwrap_or_else(|| Err(Error::Unsent(cancelled())))).collect()
}

impl<C: Cargo> Delivery<'_, C> {
    /// Returns the pause before the next one, if there is to be one.
    async fn round(&mut self) -> Option<Duration> {
        let (loads, left) = (self.loads(), self.left().count());
        let trips = join_all(loads.iter().map(|(address, load)| self.travel(address, load))).await;
        let mut hitch = None;
        for ((_, load), trip) in loads.iter().zip(trips) {
            hitch = hitch.max(match trip {
                Ok(Trip { route, replies: Ok(replies), .. }) => self.take(load, replies, &route),
                Ok(Trip { route, replies: Err(error @ Error::Unsent(_)), is_cut_off: true }) => {
                    self.put_off(load, &error, &route)
                }
                Ok(Trip { replies: Err(error), .. }) | Err(error) => self.fail(load, &error),
            });
        }
        // What comes after a command that may or may not have run has no order to keep.
        let is_in_doubt = |it: &Piece<_>| matches!(it.outcome, Some(Err(Error::Unanswered(_))));
        match self.left().count() {
            0 => return None,
            _ if C::IS_ORDERED && self.pieces.iter().any(is_in_doubt) => return None,
            now if now < left => self.retries.note_progress(),
            _ => {}
        }
        match hitch {
            None => Some(Duration::ZERO),
            Some(Hitch::Redirect) => self.retries.after_redirect(),
            Some(Hitch::Setback) => self.retries.after_setback(),
        }
    }

    fn left(&mut self) -> impl Iterator<Item = (usize, &mut Piece<C::Reply>)> {
        self.pieces.iter_mut().enumerate().filter(|(_, piece)| !piece.is_settled)
    }

    fn loads(&mut self) -> Vec<(Address, Load)> {
        let (routes, mut loads) = (self.routes, Vec::<(Address, Load)>::new());
        // For each slot, the load that its first piece is in, until one has to go another way.
        let mut ways = HashMap::new();
        for (index, piece) in self.left() {
            let (is_asking, is_retry) = (piece.asked.is_some(), piece.outcome.is_some());
            let address = piece.asked.clone().unwrap_or_else(|| routes.node_for(piece.slot));
            let known = loads.iter().position(|it| it.0 == address && it.1.is_asking == is_asking);
            let position = known.unwrap_or(loads.len());
            if C::IS_ORDERED && is_retry {
                let way = ways.entry(piece.slot).or_insert(Some(position));
                if *way != Some(position) {
                    *way = None;
                    continue;
                }
            }
            if known.is_none() {
                loads.push((address, Load { pieces: Vec::new(), is_asking, is_retry }));
            }
            loads[position].1.pieces.push(index);
        }
        loads
    }

    async fn travel(&self, address: &Address, load: &Load) -> Result<Trip<C::Reply>> {
        let (route, began) = (self.routes.to(address)?, Instant::now());
        let failures = route.link.calls.borrow().failures;
        let ready = if route.outage.is_long() { route.connect().await } else { Ok(()) };
        let (is_away, replies) = match ready {
            Ok(()) => (false, self.cargo.send(&route.link, load).await),
            Err(error) => (true, Err(error)),
        };
        let is_cut_off =
            replies.is_err() && (is_away || route.link.calls.borrow().failures != failures);
        if is_cut_off {
            self.routes.note_loss(address);
            // A blocking command may have been at work until a moment ago.
            let was_sent = matches!(replies, Err(Error::Unanswered(_)));
            route.outage.note(if was_sent { Instant::now() } else { began });
        }
        Ok(Trip { route, replies, is_cut_off })
    }

    /// Settles the pieces that a node has not refused.
    fn take(&mut self, load: &Load, replies: Vec<C::Reply>, route: &Route) -> Option<Hitch> {
        let refusal = |reply: &C::Reply| Refusal::parse(C::error(reply)?, &route.address.host);
        let guards_order = C::IS_ORDERED && replies.iter().any(|it| refusal(it).is_some());
        let (mut hitch, mut used_later) = (None, HashSet::<&[u8]>::new());
        for (&index, reply) in load.pieces.iter().zip(replies).rev() {
            let keys = if guards_order { self.cargo.keys(index) } else { Vec::new() };
            let piece = &mut self.pieces[index];
            piece.asked = None;
            let cause = match refusal(&reply) {
                None => {
                    piece.slot.inspect(|_| route.outage.end());
                    used_later.extend(&keys);
                    None
                }
                // To run it now would be to run it after a later command on its key.
                Some(_) if keys.iter().any(|key| used_later.contains(key)) => None,
                Some(Refusal::Redirect(ask)) if ask.is_ask => {
                    (piece.slot, piece.asked) = (Some(ask.slot), Some(ask.address));
                    Some(Hitch::Redirect)
                }
                Some(Refusal::Redirect(moved)) => {
                    piece.slot = Some(moved.slot);
                    self.routes.note_move(&moved).then_some(Hitch::Redirect)
                }
                Some(Refusal::TryAgain) => Some(Hitch::Setback),
                Some(Refusal::Down) => {
                    self.routes.doubt();
                    route.outage.note(Instant::now());
                    (!route.outage.is_long()).then_some(Hitch::Setback)
                }
            };
            (piece.outcome, piece.is_settled) = (Some(Ok(reply)), cause.is_none());
            hitch = hitch.max(cause);
        }
        hitch
    }

    /// Keeps the pieces that could not be sent, unless their only node has been away for long.
    fn put_off(&mut self, load: &Load, error: &Error, route: &Route) -> Option<Hitch> {
        let (is_long, mut hitch) = (route.outage.is_long(), None);
        for &index in &load.pieces {
            let piece = &mut self.pieces[index];
            (piece.asked, piece.outcome) = (None, Some(Err(error.duplicate())));
            piece.is_settled =
                is_long && (load.is_asking || self.routes.node_for(piece.slot) == route.address);
            hitch = hitch.max((!piece.is_settled).then_some(Hitch::Setback));
        }
        hitch
    }

    fn fail(&mut self, load: &Load, error: &Error) -> Option<Hitch> {
        for &index in &load.pieces {
            let piece = &mut self.pieces[index];
            (piece.outcome, piece.is_settled) = (Some(Err(error.duplicate())), true);
        }
        None
    }
}
