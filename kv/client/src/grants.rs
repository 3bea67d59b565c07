//! The server's access to the caller's regions: for one call, or for as long as the caller likes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::{fmt, io};

use futures::future::join_all;
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::{Grant, Region};
use rdma_kv_runtime::{Handle, spawn};

use super::calls::Submission;
use super::convert::convert;
use super::{Client, Result};

/// Keeps a region open to one client's server, from [`Client::grant`].
///
/// Dropping it ends the access at once, or as soon as the calls that are using the region have ended.
#[must_use = "dropping a grant ends it"]
pub struct LastingGrant(Rc<Lasting>);

pub(super) struct Lasting {
    region: Region,
    /// On the present connection, once that has needed it.
    grant: RefCell<Option<Rc<Grant>>>,
}

/// A client's lasting grants, by the address of their region.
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
    /// and [`set_from`](Self::set_from) need not open it for each call. This is the fastest way, and on
    /// a card without memory windows the only one in which values are not copied.
    ///
    /// The access ends with the connection too. The client then grants the region on its next
    /// connection, when a call first uses it. Where there is no direct transfer this has no effect.
    ///
    /// Dropping a call no longer ends the server's access. So the server may still use a dropped call's
    /// range, until a later call has been answered or this grant has been dropped.
    ///
    /// # Errors
    ///
    /// [`Error::Unsent`](super::Error::Unsent) if the locked-memory limit has no room for the region.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: dropping the future ends the grant.
    pub async fn grant(&self, region: &Region) -> Result<LastingGrant> {
        let grant = LastingGrant(self.calls().borrow_mut().lasting.insert(region));
        convert::<()>(self.submit(Submission::Grant(region.clone())).await?)?;
        Ok(grant)
    }
}

impl LastingGrants {
    fn insert(&mut self, region: &Region) -> Rc<Lasting> {
        self.find(region).unwrap_or_else(|| {
            let lasting = Rc::new(Lasting { region: region.clone(), grant: RefCell::default() });
            self.0.retain(|_, lasting| lasting.strong_count() > 0);
            self.0.insert(region.as_ptr().addr(), Rc::downgrade(&lasting));
            lasting
        })
    }

    pub(super) fn find(&self, region: &Region) -> Option<Rc<Lasting>> {
        self.0.get(&region.as_ptr().addr())?.upgrade()
    }

    pub(super) fn connection_lost(&self) {
        self.0.values().filter_map(Weak::upgrade).for_each(|lasting| drop(lasting.grant.take()));
    }
}

impl Need {
    pub(super) async fn meet(self, direct: &Direct) -> io::Result<Rc<Grant>> {
        let lasting = match self {
            Self::Passing(region, range) => {
                return direct.grant_range(&region, range).await.map(Rc::new);
            }
            Self::Lasting(lasting) => lasting,
        };
        let known = lasting.grant.borrow().clone();
        if let Some(grant) = known {
            return Ok(grant);
        }
        let grant = Rc::new(direct.grant(&lasting.region).await?);
        lasting.grant.replace(Some(grant.clone()));
        Ok(grant)
    }
}

/// Ends those of an answered call's grants that nothing else holds.
pub(super) async fn release(grants: Vec<Rc<Grant>>) {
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
