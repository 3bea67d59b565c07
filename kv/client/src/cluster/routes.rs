//! A client's view of its cluster: the map, a link to each node in use, and the task that tends both.

use std::cell::{Ref, RefCell};
use std::collections::{HashMap, HashSet};
use std::io;
use std::rc::{Rc, Weak};
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc;
use rdma_kv_runtime::time::{sleep, timeout};

use super::map::Map;
use super::retries::Outage;
use super::survey::survey;
use super::{Address, MAX_NODES, Redirect};
use crate::calls::{Submission, shut_down};
use crate::driver::Peer;
use crate::error::timed_out;
use crate::grants::Holding;
use crate::link::Link;
use crate::{Command, Connection, Error, Options, Result};

/// The least time from one survey to the next.
const SURVEY_PAUSE: Duration = Duration::from_millis(250);

/// A node that leaves calls waiting for this long may have been replaced, so the map is checked.
const STALL: Duration = Duration::from_secs(1);

/// How long a call waits for a node that has been away for long.
const GLANCE: Duration = Duration::from_millis(100);

pub(super) struct Routes {
    pub(super) seed: Options,
    map: RefCell<Map>,
    /// `None` once the client is closed.
    table: RefCell<Option<HashMap<Address, Rc<Route>>>>,
    /// The node for commands without keys. It changes only when it fails, so that a cursor stays good.
    home: RefCell<Address>,
    holdings: RefCell<Vec<Weak<Holding>>>,
    doubts: RefCell<mpsc::Sender<()>>,
}

/// The way to one node.
pub(super) struct Route {
    pub(super) address: Address,
    pub(super) link: Rc<Link>,
    pub(super) outage: Outage,
}

impl Routes {
    /// Also returns what [`watch`](Self::watch) needs.
    pub(super) fn new(
        seed: Options,
        map: Map,
        connection: Option<Connection>,
    ) -> (Rc<Self>, mpsc::Receiver<()>) {
        let (doubts, inbox) = mpsc::channel(0);
        let home = seed.memory.lock().seed.clone().filter(|it| map.nodes().contains(it));
        let home = home.unwrap_or_else(|| Address::of_seed(&seed));
        let first = (home.clone(), Route::new(&seed, &home, connection));
        let routes = Self {
            seed,
            map: map.into(),
            table: Some(HashMap::from([first])).into(),
            home: home.into(),
            holdings: RefCell::default(),
            doubts: doubts.into(),
        };
        (Rc::new(routes), inbox)
    }

    pub(super) fn map(&self) -> Ref<'_, Map> {
        self.map.borrow()
    }

    /// The node for a slot. For one that has no owner it is the home node, which may know better.
    pub(super) fn node_for(&self, slot: Option<u16>) -> Address {
        let owner = slot.and_then(|slot| self.map().owner(slot).cloned());
        owner.unwrap_or_else(|| self.home.borrow().clone())
    }

    /// It does not wait for a connection, so calls keep their order.
    pub(super) fn to(&self, address: &Address) -> Result<Rc<Route>> {
        let mut table = self.table.borrow_mut();
        let table = table.as_mut().ok_or_else(|| Error::Unsent(shut_down()))?;
        if let Some(route) = table.get(address) {
            return Ok(route.clone());
        }
        if table.len() > MAX_NODES {
            let cause = format!("the cluster has named over {MAX_NODES} nodes");
            return Err(Error::Unsent(io::Error::new(io::ErrorKind::InvalidData, cause)));
        }
        let route = Route::new(&self.seed, address, None);
        let holdings = self.holdings.borrow();
        holdings.iter().filter_map(Weak::upgrade).for_each(|it| it.extend_to(&route.link));
        table.insert(address.clone(), route.clone());
        Ok(route)
    }

    /// The link to a node, once that is connected.
    pub(super) async fn open(&self, address: &Address) -> Result<Rc<Link>> {
        let route = self.to(address)?;
        route.connect().await.map(|()| route.link.clone())
    }

    /// Has every link, now and later, keep a region open.
    pub(super) fn hold(&self, holding: &Rc<Holding>) {
        let mut holdings = self.holdings.borrow_mut();
        holdings.retain(|it| it.strong_count() > 0);
        holdings.push(Rc::downgrade(holding));
        self.all().iter().for_each(|route| holding.extend_to(&route.link));
    }

    /// Takes note of a `MOVED`, and returns whether it could. Slots seldom move alone.
    pub(super) fn note_move(&self, moved: &Redirect) -> bool {
        self.doubt();
        self.map.borrow_mut().assign(moved.slot, &moved.address)
    }

    /// Takes note that a node's connection has failed.
    pub(super) fn note_loss(&self, address: &Address) {
        self.doubt();
        if *self.home.borrow() == *address {
            let primaries = self.map().primaries();
            let next = primaries.iter().position(|it| it.0 == *address).map_or(0, |at| at + 1);
            if let Some((next, _)) = primaries.get(next).or(primaries.first()) {
                self.home.replace(next.clone());
            }
        }
    }

    /// Has the map checked soon.
    pub(super) fn doubt(&self) {
        // If it is full, a check is due already.
        let _ = self.doubts.borrow_mut().try_send(());
    }

    pub(super) async fn refresh(&self) -> Result<()> {
        let (map, _) = survey(&self.seed).await?;
        let primaries =
            |map: &Map| HashSet::<_>::from_iter(map.primaries().into_iter().map(|it| it.0));
        let (now, before) = (primaries(&map), primaries(&self.map.replace(map)));
        let seed = self.seed.memory.lock().seed.clone();
        if let Some(seed) = seed.filter(|_| self.home.borrow().is_of_seed()) {
            self.home.replace(seed);
        }
        for route in self.all() {
            if before.contains(&route.address) && !now.contains(&route.address) {
                self.depose(&route);
            }
        }
        let home = self.home.borrow().clone();
        let is_needed = |address: &Address, route: &mut Rc<Route>| {
            let is_in_use = Rc::strong_count(route) > 1
                || Rc::strong_count(&route.link) > 1
                || route.link.calls.borrow().are_waiting();
            now.contains(address) || *address == home || is_in_use
        };
        self.table.borrow_mut().iter_mut().for_each(|table| table.retain(is_needed));
        Ok(())
    }

    /// Frees the calls that wait for a connection to a node which is no primary any more.
    fn depose(&self, route: &Route) {
        if !route.link.is_connected() {
            let cause = format!("{} is no longer a primary", route.address);
            let error = Error::Unsent(io::Error::new(io::ErrorKind::NotConnected, cause));
            route.link.calls.borrow_mut().fail_queued(&error);
        }
        if !self.map().nodes().contains(&route.address) {
            self.note_loss(&route.address);
        }
    }

    /// Refreshes the map whenever it is in doubt, or a node has stalled.
    pub(super) async fn watch(self: Rc<Self>, mut doubts: mpsc::Receiver<()>) {
        let mut waiting = HashSet::new();
        loop {
            if timeout(STALL, doubts.next()).await.is_err() {
                let before = std::mem::replace(&mut waiting, self.waiting());
                if before.is_disjoint(&waiting) {
                    continue;
                }
            }
            // If it fails, the calls that need it raise the doubt again.
            let _ = self.refresh().await;
            sleep(SURVEY_PAUSE).await;
        }
    }

    /// The nodes that calls wait for, each with the number of replies that it has given.
    fn waiting(&self) -> HashSet<(Address, u64)> {
        let progress = |route: Rc<Route>| {
            let calls = route.link.calls.borrow();
            calls.are_waiting().then(|| (route.address.clone(), calls.answers))
        };
        self.all().into_iter().filter_map(progress).collect()
    }

    pub(super) fn close(&self) {
        for route in self.table.take().into_iter().flat_map(HashMap::into_values) {
            route.link.calls.borrow_mut().close();
        }
    }

    fn all(&self) -> Vec<Rc<Route>> {
        self.table.borrow().iter().flat_map(HashMap::values).cloned().collect()
    }
}

impl Route {
    fn new(seed: &Options, address: &Address, connection: Option<Connection>) -> Rc<Self> {
        Rc::new(Self {
            address: address.clone(),
            link: Link::new(seed.clone(), Peer::Node(address.clone()), connection),
            outage: Outage::new(seed.connect_timeout),
        })
    }

    /// Makes sure of the connection. After a long outage it hardly waits, though the attempt goes on.
    pub(super) async fn connect(&self) -> Result<()> {
        if self.link.is_connected() {
            return Ok(());
        }
        let ping = self.link.submit(Submission::One(Command::new("PING")));
        let late = |_| {
            Err(Error::Unsent(timed_out(&format!("cannot connect to {}", self.address), GLANCE)))
        };
        let reply = match self.outage.is_long() {
            true => timeout(GLANCE, ping).await.unwrap_or_else(late),
            false => ping.await,
        };
        match reply {
            Err(Error::Unanswered(error)) => Err(Error::Unsent(error)),
            reply => reply.map(drop),
        }
    }
}
