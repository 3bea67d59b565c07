//! The server's access to the caller's regions: for one call, or for as long as the caller likes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::{fmt, io};

use futures::channel::oneshot;
use futures::future::join_all;
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::{Grant, Region};
use rdma_kv_runtime::internal::RegionExt;
use rdma_kv_runtime::{Handle, spawn};

use super::calls::Submission;
use super::client::Reach;
use super::convert::convert;
use super::link::Link;
use super::{Client, Result, SendClient};

pub(super) type Grants = Vec<Rc<Grant>>;

/// Keeps a region open to one client's server, from [`Client::grant`].
///
/// Dropping it ends the access at once, or as soon as the calls that are using the region have ended.
#[must_use = "dropping a grant ends it"]
pub struct LastingGrant(Rc<Holding>);

/// A [`LastingGrant`] for any thread, from [`SendClient::grant`].
///
/// Dropping it ends the access a moment later, or as soon as the calls that are using the region have
/// ended. A region from [`Region::from_raw_parts`] tells when that is, by dropping its owner.
#[must_use = "dropping a grant ends it"]
#[derive(Debug)]
pub struct SendGrant {
    /// Each connection keeps its grant until one of these is dropped.
    _holds: Vec<oneshot::Sender<()>>,
    obstacle: Option<String>,
}

/// A region that is kept open on each of a client's links.
pub(super) struct Holding {
    pub(super) region: Region,
    links: RefCell<Vec<(Weak<Link>, Rc<Lasting>)>>,
}

/// The same on one link.
pub(super) struct Lasting {
    region: Region,
    /// On the present connection, once that has needed it: the grant, or why there can be none.
    opening: RefCell<Option<std::result::Result<Rc<Grant>, String>>>,
}

/// A client's lasting grants, by the id of their region.
#[derive(Default)]
pub(super) struct LastingGrants(HashMap<usize, Weak<Lasting>>);

/// A region that a call needs open.
pub(super) enum Need {
    Lasting(Rc<Lasting>),
    /// This range of it, until the call ends.
    Passing(Region, Range<usize>),
}

impl Client {
    /// Opens `region` to the server until the result is dropped, so that [`get_into`](Self::get_into)
    /// and [`set_from`](Self::set_from) need not open it for each call. This is the fastest way. For
    /// [the program's own memory](Region::from_raw_parts), and on a card without memory windows, it is
    /// the only one in which values are not copied.
    ///
    /// The access ends with the connection too. The client then grants the region on its next
    /// connection, when a call first uses it. Where there is no direct transfer this has no effect, and
    /// the grant [says why](LastingGrant::obstacle).
    ///
    /// In a cluster it is opened to every node, and registered once for them all.
    ///
    /// Dropping a call no longer ends the server's access. So the server may still use a dropped call's
    /// range, until a later call has been answered or this grant has been dropped.
    ///
    /// # Errors
    ///
    /// [`Error::Unsent`](super::Error::Unsent) if the locked-memory limit has no room for the region,
    /// or if it is a dma-buf that the server cannot reach.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: dropping the future ends the grant.
    pub async fn grant(&self, region: &Region) -> Result<LastingGrant> {
        let holding = Rc::new(Holding { region: region.clone(), links: RefCell::default() });
        match self.reach() {
            Reach::Server(link) => {
                holding.extend_to(link);
                convert::<()>(link.submit(Submission::Grant(region.clone())).await?)?;
            }
            Reach::Cluster(cluster) => Box::pin(cluster.grant(&holding)).await?,
        }
        Ok(LastingGrant(holding))
    }
}

impl SendClient {
    /// As [`Client::grant`], on each of its connections.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: dropping the future ends the grant.
    pub async fn grant(&self, region: &Region) -> Result<SendGrant> {
        let (mut _holds, mut obstacle) = (Vec::new(), None);
        // One after another, so that the later ones find the memory registered.
        for lane in self.lanes() {
            let (region, (hold, released)) = (region.clone(), oneshot::channel::<()>());
            let keep = async move |client: Client| {
                let grant = client.grant(&region).await?;
                let obstacle = grant.obstacle();
                spawn(async move {
                    let _ = released.await;
                    grant.release().await;
                });
                Ok(obstacle)
            };
            obstacle = obstacle.or(lane.run(keep).await?);
            _holds.push(hold);
        }
        Ok(SendGrant { _holds, obstacle })
    }
}

impl LastingGrant {
    /// Why the server cannot reach the region, so that values are copied through the stream, if so.
    /// In a cluster, this is so for at least one node.
    pub fn obstacle(&self) -> Option<String> {
        let obstacle = |it: &Lasting| it.opening.borrow().as_ref()?.as_ref().err().cloned();
        self.0.links.borrow().iter().find_map(|(_, lasting)| obstacle(lasting))
    }

    /// Ends it without blocking the core.
    async fn release(self) {
        let links = Rc::into_inner(self.0).into_iter().flat_map(|it| it.links.into_inner());
        let openings =
            links.filter_map(|(_, lasting)| Rc::into_inner(lasting)?.opening.into_inner());
        release(openings.flatten().collect()).await;
    }
}

impl Holding {
    /// Has that link open the region when a call first uses it.
    pub(super) fn extend_to(&self, link: &Rc<Link>) {
        let lasting = link.calls.borrow_mut().lasting.insert(&self.region);
        let mut links = self.links.borrow_mut();
        links.retain(|(link, _)| link.strong_count() > 0);
        links.push((Rc::downgrade(link), lasting));
    }
}

impl SendGrant {
    /// As [`LastingGrant::obstacle`], at the time when it was made.
    pub fn obstacle(&self) -> Option<String> {
        self.obstacle.clone()
    }
}

impl Lasting {
    /// Has values go through the stream on this connection, which those in a dma-buf cannot.
    pub(super) fn refuse(&self, error: io::Error) -> io::Result<Option<Rc<Grant>>> {
        if error.kind() != io::ErrorKind::Unsupported || self.region.is_dma_buf() {
            return Err(error);
        }
        self.opening.replace(Some(Err(error.to_string())));
        Ok(None)
    }
}

impl LastingGrants {
    fn insert(&mut self, region: &Region) -> Rc<Lasting> {
        self.find(region).unwrap_or_else(|| {
            let lasting = Rc::new(Lasting { region: region.clone(), opening: RefCell::default() });
            self.0.retain(|_, lasting| lasting.strong_count() > 0);
            self.0.insert(region.id(), Rc::downgrade(&lasting));
            lasting
        })
    }

    pub(super) fn find(&self, region: &Region) -> Option<Rc<Lasting>> {
        self.0.get(&region.id())?.upgrade()
    }

    pub(super) fn connection_lost(&self) {
        self.0.values().filter_map(Weak::upgrade).for_each(|lasting| drop(lasting.opening.take()));
    }
}

impl Need {
    /// `None` if the server cannot reach the region.
    pub(super) async fn meet(self, direct: &Direct) -> io::Result<Option<Rc<Grant>>> {
        let lasting = match self {
            Self::Passing(region, range) => {
                return direct.grant_range(&region, range).await.map(|grant| Some(grant.into()));
            }
            Self::Lasting(lasting) => lasting,
        };
        let known = lasting.opening.borrow().clone();
        if let Some(opening) = known {
            return Ok(opening.ok());
        }
        let grant = match direct.grant(&lasting.region).await {
            Ok(grant) => Rc::new(grant),
            Err(error) => return lasting.refuse(error),
        };
        lasting.opening.replace(Some(Ok(grant.clone())));
        Ok(Some(grant))
    }
}

/// Ends those of an answered call's grants that nothing else holds.
pub(super) async fn release(grants: Grants) {
    let passing = Vec::from_iter(grants.into_iter().filter_map(Rc::into_inner));
    if !passing.is_empty() && Handle::try_current().is_some() {
        // In a task of its own, since a release that is cancelled may end the connection.
        let _ = spawn(join_all(passing.into_iter().map(Grant::release))).await;
    }
}

impl fmt::Debug for LastingGrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LastingGrant").field(&self.0.region).finish()
    }
}
