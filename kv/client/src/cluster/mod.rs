//! Reaching the nodes of a Valkey Cluster as if they were one server.
//!
//! [`entry`] finds out that there is a cluster, and [`survey`] keeps its [`map`] of slots up to date.
//! A call becomes [`cargo`], which [`delivery`] splits over the [`routes`] and sends again after each
//! [`refusal`], for as long as [`retries`] allows. [`dial`] picks each node's transport.

mod address;
mod cargo;
mod chase;
mod delivery;
mod dial;
mod entry;
mod keys;
mod map;
mod refusal;
mod retries;
mod routes;
mod survey;

use std::future::pending;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use rdma_kv_runtime::{JoinHandle, spawn};

pub(crate) use self::address::Address;
use self::cargo::{Keyed, Lookups, Pipeline, Transaction, Whole};
pub use self::chase::{Chase, enter_cluster};
use self::delivery::deliver;
pub(crate) use self::dial::dial;
pub(crate) use self::entry::connect;
use self::keys::KeyTable;
use self::map::Map;
pub use self::refusal::Redirect;
pub(crate) use self::refusal::Refusal;
use self::routes::Routes;
pub(crate) use self::survey::Memory;
use crate::calls::Submission;
use crate::convert::convert;
use crate::grants::Holding;
use crate::link::Link;
use crate::receipt::Receipt;
use crate::shipment::Shipment;
use crate::traffic::Meter;
use crate::typed::Request;
use crate::{Connection, Error, Node, Options, Result, Value};

/// The most nodes, replicas included. Valkey is made for half as many.
const MAX_NODES: usize = 4096;

pub(crate) struct Cluster {
    routes: Rc<Routes>,
    keys: Arc<KeyTable>,
    watcher: JoinHandle<()>,
}

impl Cluster {
    /// `seed` is a connection to where `options` lead.
    fn new(options: &Options, map: Map, keys: Arc<KeyTable>, seed: Option<Connection>) -> Self {
        let (routes, doubts) = Routes::new(options.clone(), map, seed);
        Self { watcher: spawn(routes.clone().watch(doubts)), routes, keys }
    }

    pub(crate) async fn submit(&self, request: Request) -> Result<Value> {
        match request {
            Request::One(command) => {
                self.deliver_one(&Pipeline::new(vec![command], &self.keys)).await
            }
            Request::Pipeline(commands) => {
                let pipeline = Pipeline::new(commands, &self.keys);
                all_replies(deliver(&self.routes, &pipeline, pending()).await).map(Value::Array)
            }
            Request::Transaction(commands) => {
                self.deliver_one(&Transaction::new(commands, &self.keys)).await.map(Value::Array)
            }
        }
    }

    pub(crate) async fn ship(
        &self,
        shipment: Shipment,
        cancelled: impl Future,
        meter: &Meter,
    ) -> Result<Receipt> {
        if shipment.items.is_empty() {
            return Ok(Vec::new());
        }
        if shipment.verb.is_atomic() {
            return self.deliver_one(&Whole { shipment, meter }).await?;
        }
        let cancelled = cancelled.map(drop).shared();
        let cargo = Keyed { shipment, cancelled: cancelled.clone(), meter };
        let outcomes = deliver(&self.routes, &cargo, cancelled).await;
        Ok(outcomes.into_iter().map(|outcome| outcome?).collect())
    }

    pub(crate) async fn exists_each(
        &self,
        keys: Vec<Vec<u8>>,
        lease: Option<Duration>,
    ) -> Result<Vec<bool>> {
        let replies = deliver(&self.routes, &Lookups { keys, lease }, pending()).await;
        replies.into_iter().map(|reply| convert(reply?)).collect()
    }

    /// Opens a region to the primaries that can be reached, and to any other node when it is needed.
    pub(crate) async fn grant(&self, holding: &Rc<Holding>) -> Result<()> {
        self.routes.hold(holding);
        let primaries = self.routes.map().primaries();
        let links = join_all(primaries.iter().map(|(address, _)| self.routes.open(address))).await;
        // One after another, so that the later ones find the memory registered.
        for link in links.into_iter().flatten() {
            match link.submit(Submission::Grant(holding.region.clone())).await {
                Err(Error::Unsent(_) | Error::Unanswered(_)) if !link.is_connected() => {}
                reply => convert::<()>(reply?)?,
            }
        }
        Ok(())
    }

    pub(crate) async fn primaries(&self) -> Result<Vec<Node>> {
        self.routes.refresh().await?;
        let primaries = self.routes.map().primaries();
        let node = async |(address, slots): (Address, _)| {
            let link = self.routes.open(&address).await.ok();
            let reached = link.and_then(|link| link.calls.borrow().reached.clone());
            let reached = reached.map(|options| options.cluster(false));
            Node { name: address.to_string(), address: Some(address), slots, reached }
        };
        Ok(join_all(primaries.into_iter().map(node)).await)
    }

    pub(crate) fn link_to(&self, address: &Address) -> Result<Rc<Link>> {
        Ok(self.routes.to(address)?.link.clone())
    }

    /// Ends every node's access to the caller's memory, for good.
    pub(crate) fn close(&self) {
        self.routes.close();
    }

    async fn deliver_one<C: delivery::Cargo>(&self, cargo: &C) -> Result<C::Reply> {
        deliver(&self.routes, cargo, pending()).await.remove(0)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.watcher.abort();
    }
}

/// A pipeline that has failed counts as not sent only if none of it was.
fn all_replies(outcomes: Vec<Result<Value>>) -> Result<Vec<Value>> {
    let may_have_run = outcomes.iter().any(|it| matches!(it, Ok(_) | Err(Error::Unanswered(_))));
    let reply = |outcome| match outcome {
        Err(Error::Unsent(error)) if may_have_run => Err(Error::Unanswered(error)),
        // Such as a node that refuses the password.
        Err(Error::Server(text)) if may_have_run => Ok(Value::Error(text.into())),
        outcome => outcome,
    };
    outcomes.into_iter().map(reply).collect()
}
