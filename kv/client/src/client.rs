//! The handle on a connection that one core's tasks share.

use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use super::cluster::{self, Cluster};
use super::link::Link;
use super::receipt::Receipt;
use super::shipment::Shipment;
use super::traffic::Meter;
use super::typed::Request;
use super::{Options, Result, SendClient, Traffic, Value};

/// A connection that any number of tasks on one core share. Clones share it too.
///
/// Calls go out in the order in which they are first polled, and those that are made together go in
/// one write. A blocking command holds up every call behind it, so give it a [`Connection`](super::Connection).
///
/// If the connection is lost, every call under way fails: as [`Unanswered`](super::Error::Unanswered)
/// if it may have run, and otherwise as [`Unsent`](super::Error::Unsent). **No command is ever sent
/// twice.** The next call makes a new connection.
///
/// # Clusters
///
/// If the server is a node of a cluster, the client connects to each other node when it first needs it,
/// and sends each command to the node that has its keys. Those have to be in one slot. A command without
/// keys goes to one node, and [`primaries`](Self::primaries) leads to all of them.
///
/// A command that a node has refused with `MOVED`, `ASK`, `TRYAGAIN` or `CLUSTERDOWN`, or that could not
/// be sent, has not run. It is tried again for up to the [connect time-out](Options::connect_timeout),
/// and through up to 16 redirects in a row. A later call may overtake it meanwhile, but within a
/// [`pipeline`](Self::pipeline) each key's commands keep their order.
///
/// # Cancel safety
///
/// A call that is dropped may or may not run, but never in part, and other calls are not affected.
#[derive(Clone)]
pub struct Client(Rc<Shared>);

struct Shared {
    reach: Reach,
    options: Options,
    meter: Arc<Meter>,
}

/// What a client's URL has led to.
pub(super) enum Reach {
    Server(Rc<Link>),
    Cluster(Cluster),
}

impl Client {
    /// Connects to the server at `url`, whose forms [`Options`] lists.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    pub async fn connect(url: &str) -> Result<Self> {
        Self::connect_with(url.parse()?).await
    }

    /// As [`connect`](Self::connect).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    pub async fn connect_with(options: Options) -> Result<Self> {
        // Boxed, as a cluster's futures are below, or every caller would have room for them.
        let reach = Box::pin(cluster::connect(&options)).await?;
        Ok(Self(Rc::new(Shared { reach, options, meter: Arc::default() })))
    }

    /// Whether it has found a [cluster](Self#clusters).
    pub fn is_cluster(&self) -> bool {
        matches!(self.0.reach, Reach::Cluster(_))
    }

    /// A handle on the same connection for other threads. This core carries out its calls.
    pub fn to_send(&self) -> SendClient {
        SendClient::relayed_by(self.clone())
    }

    /// How the values of its direct calls and batches have travelled so far.
    pub fn traffic(&self) -> Traffic {
        self.0.meter.read()
    }

    pub(super) async fn submit(&self, request: Request) -> Result<Value> {
        match &self.0.reach {
            Reach::Server(link) => link.submit(request.into()).await,
            Reach::Cluster(cluster) => Box::pin(cluster.submit(request)).await,
        }
    }

    /// As [`Link::ship`].
    pub(super) async fn ship(&self, shipment: Shipment, cancelled: impl Future) -> Result<Receipt> {
        let meter = &self.0.meter;
        match &self.0.reach {
            Reach::Server(link) => link.ship(shipment, cancelled, meter).await,
            Reach::Cluster(cluster) => Box::pin(cluster.ship(shipment, cancelled, meter)).await,
        }
    }

    /// Ends all access to the caller's memory at once, and fails every call from now on.
    pub(super) fn close(&self) {
        match &self.0.reach {
            Reach::Server(link) => link.calls.borrow_mut().close(),
            Reach::Cluster(cluster) => cluster.close(),
        }
    }

    pub(super) fn reach(&self) -> &Reach {
        &self.0.reach
    }

    pub(super) fn options(&self) -> &Options {
        &self.0.options
    }

    pub(super) fn meter(&self) -> &Arc<Meter> {
        &self.0.meter
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.0.options).finish()
    }
}
