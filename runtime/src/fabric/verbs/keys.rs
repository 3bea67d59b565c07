//! The keys of memory: local ones for our operations, and remote ones for one peer's.
//!
//! Peers are kept apart in one of two ways. In a device's shared domain no memory region allows
//! remote access, and a grant is a window that is bound to one queue pair. An isolated connection
//! has a domain to itself, and a grant is a memory region in it.

use std::io;
use std::rc::Rc;
use std::sync::{Arc, OnceLock, Weak};

use slab::Slab;

use super::domain::{Domain, Mr, Purpose, Window};
use crate::fabric::link::{GrantKey, check_grant_count};
use crate::fabric::memory::Segment;
use crate::fabric::{Region, Remote, can_spare};

/// A segment's memory regions in shared domains: a list that only grows, and is read without a lock.
#[derive(Default)]
pub(in crate::fabric) struct Registrations(OnceLock<Box<(Arc<Mr>, Registrations)>>);

impl Registrations {
    fn iter(&self) -> impl Iterator<Item = &Arc<Mr>> {
        std::iter::successors(self.0.get(), |node| node.1.0.get()).map(|node| &node.0)
    }
}

/// The memory region of `segment` in a shared domain, which is made on first use.
pub(super) fn registered<'a>(
    segment: &'a Segment,
    domain: &Arc<Domain>,
) -> io::Result<&'a Arc<Mr>> {
    let mut list = &segment.registrations;
    loop {
        match list.0.get().map(|node| &**node) {
            Some((mr, _)) if Arc::ptr_eq(&mr.domain, domain) => return Ok(mr),
            Some((_, rest)) => list = rest,
            None => {
                let purpose = if segment.is_region { Purpose::Windows } else { Purpose::Local };
                let purpose = if domain.device.memory_windows { purpose } else { Purpose::Local };
                let mr = Arc::new(Mr::new(domain, &segment.mapping, purpose)?);
                // If another core got there first, the next round finds what it stored.
                let _ = list.0.set(Box::new((mr, Registrations::default())));
            }
        }
    }
}

pub(in crate::fabric) fn register_everywhere(segment: &Segment) -> io::Result<()> {
    Domain::all_shared().iter().try_for_each(|domain| registered(segment, domain).map(drop))
}

/// The keys of one connection.
pub(super) struct Keys {
    grants: Slab<(Opening, Region)>,
    /// The segments that are registered in the domain, if it is the connection's own.
    isolated: Option<Vec<(Weak<Segment>, Mr)>>,
    pub(super) domain: Arc<Domain>,
}

#[expect(dead_code, reason = "they are held to be dropped")]
enum Opening {
    Window(Rc<Window>),
    Region(Mr),
}

impl Keys {
    pub(super) fn new(shared: &Arc<Domain>, isolated: bool) -> io::Result<Self> {
        let isolated = isolated || !shared.device.memory_windows;
        let domain = if isolated { shared.sibling()? } else { shared.clone() };
        Ok(Self { grants: Slab::new(), isolated: isolated.then(Vec::new), domain })
    }

    pub(super) fn is_isolated(&self) -> bool {
        self.isolated.is_some()
    }

    /// The key under which the device reads and writes `segment` for us.
    pub(super) fn local(&mut self, segment: &Arc<Segment>) -> io::Result<u32> {
        let Some(own) = &mut self.isolated else {
            return Ok(registered(segment, &self.domain)?.fields().lkey);
        };
        if let Some((_, mr)) = own.iter().find(|(known, _)| known.as_ptr() == Arc::as_ptr(segment))
        {
            return Ok(mr.fields().lkey);
        }
        own.retain(|(known, _)| known.strong_count() > 0);
        let mr = Mr::new(&self.domain, &segment.mapping, Purpose::Local)?;
        let key = mr.fields().lkey;
        own.push((Arc::downgrade(segment), mr));
        Ok(key)
    }

    /// As [`local`](Self::local), for memory that we could do without registering.
    pub(super) fn spare_local(&mut self, segment: &Arc<Segment>) -> Option<u32> {
        let is_registered = match &self.isolated {
            Some(own) => own.iter().any(|(known, _)| known.as_ptr() == Arc::as_ptr(segment)),
            None => segment.registrations.iter().any(|mr| Arc::ptr_eq(&mr.domain, &self.domain)),
        };
        (is_registered || can_spare(segment.mapping.len())).then(|| self.local(segment).ok())?
    }

    /// Unpins the segments that have been released.
    pub(super) fn prune(&mut self) {
        self.isolated.iter_mut().for_each(|own| own.retain(|(known, _)| known.strong_count() > 0));
    }

    /// Opens `region` to the peer, once the window that this may return is bound.
    pub(super) fn grant(
        &mut self,
        region: &Region,
    ) -> io::Result<(GrantKey, Remote, Option<Rc<Window>>)> {
        check_grant_count(self.grants.len())?;
        let mapping = &region.segment().mapping;
        let (key, window, opening) = if self.is_isolated() {
            let mr = Mr::new(&self.domain, mapping, Purpose::Remote(region.access()))?;
            (mr.fields().rkey, None, Opening::Region(mr))
        } else {
            let window = Rc::new(Window::new(registered(region.segment(), &self.domain)?.clone())?);
            (window.key(), Some(window.clone()), Opening::Window(window))
        };
        let remote =
            Remote { addr: mapping.start().addr().get() as u64, len: region.len() as u64, key };
        Ok((GrantKey(self.grants.insert((opening, region.clone()))), remote, window))
    }

    pub(super) fn revoke(&mut self, key: GrantKey) {
        self.grants.remove(key.0);
    }

    pub(super) fn revoke_all(&mut self) {
        self.grants.clear();
    }
}
