//! Opening regions to one connection's peer, and closing them again. Its [`Isolation`] says how.

use std::ops::Range;
use std::rc::{self, Rc};
use std::sync::{self, Arc};
use std::{io, mem};

use slab::Slab;

use super::connection::Connection;
use super::domain::{Domain, Mr, Purpose};
use super::paths::Isolation;
use super::registrations::registered;
use super::window::{Window, tiles};
use super::{detach, off_core};
use crate::fabric::link::{GrantKey, check_grant_count};
use crate::fabric::memory::RegionExt;
use crate::fabric::{Access, Grant, Region, Remote};

#[derive(Default)]
pub(super) struct Grants {
    open: Slab<(Opening, Region)>,
    /// Windows that are bound to nothing. There are never more than were once in use together.
    spare: Vec<Window>,
}

enum Opening {
    Windows(Vec<Rc<Window>>),
    Region(Mr),
    /// The last of its windows, which lives until they have all been invalidated.
    Invalidating(rc::Weak<Window>),
    /// A token that lives until another thread has deregistered it.
    Deregistering(sync::Weak<()>),
}

impl Grants {
    fn insert(&mut self, opening: Opening, region: &Region) -> io::Result<GrantKey> {
        check_grant_count(self.open.len())?;
        Ok(GrantKey(self.open.insert((opening, region.clone()))))
    }

    /// Takes back a window whose invalidation has completed.
    pub(super) fn recycle(&mut self, window: Rc<Window>) {
        if let Some(mut window) = Rc::into_inner(window) {
            window.clear();
            self.spare.push(window);
        }
    }

    /// For a queue pair that has stopped, and is about to be destroyed.
    pub(super) fn clear(&mut self) {
        self.open.clear();
        if !self.spare.is_empty() {
            let spare = mem::take(&mut self.spare);
            detach(move || drop(spare));
        }
    }
}

impl Connection {
    pub(super) async fn open(
        self: Rc<Self>,
        region: &Region,
        range: Range<usize>,
    ) -> io::Result<Grant> {
        let domain = self.live()?.keys.domain.clone();
        // The kernel registers no dma-buf for windows.
        if self.paths.isolation == Isolation::Windows && !region.is_dma_buf() {
            return self.open_windows(domain, region, range).await;
        }
        let (segment, purpose) = (region.segment().clone(), Purpose::Remote(region.access()));
        let mr = off_core(move || Mr::new(&domain, &segment, purpose)).await?;
        let addr = region.segment().mapping.address();
        let whole = Remote { addr, len: region.len() as u64, key: mr.fields().rkey };
        let key = self.live()?.grants.insert(Opening::Region(mr), region)?;
        Ok(Grant::new(self, key, addr, vec![whole]))
    }

    async fn open_windows(
        self: Rc<Self>,
        domain: Arc<Domain>,
        region: &Region,
        range: Range<usize>,
    ) -> io::Result<Grant> {
        let tiles = tiles(region.len(), range, domain.limits.window);
        let mut windows = self.live().map(|mut live| {
            let spare = &mut live.grants.spare;
            spare.split_off(spare.len().saturating_sub(tiles.len()))
        })?;
        let (segment, missing) = (region.segment(), tiles.len() - windows.len());
        if missing > 0 || segment.registrations.find(&domain).is_none() {
            let (segment, domain) = (segment.clone(), domain.clone());
            let prepare = move || {
                registered(&segment, &domain)?;
                (0..missing).map(|_| Window::new(&domain)).collect::<io::Result<Vec<_>>>()
            };
            windows.extend(off_core(prepare).await?);
        }

        let mr = registered(segment, &domain)?;
        let aim = |(window, tile): (&mut Window, _)| window.aim(mr.clone(), tile, region.access());
        let parts = windows.iter_mut().zip(tiles).map(aim).collect();
        let windows = Vec::from_iter(windows.into_iter().map(Rc::new));
        let (key, receipt) = {
            let live = &mut *self.live()?;
            let key = live.grants.insert(Opening::Windows(windows.clone()), region)?;
            let (ticket, receipt) = self.outcomes.open();
            live.sends.push_binds(windows, ticket);
            self.schedule_sends(live);
            (key, receipt)
        };
        let grant = Grant::new(self.clone(), key, segment.mapping.address(), parts);
        receipt.await.0.map(|()| grant)
    }

    /// Closes a grant without blocking. If it cannot, it leaves that to [`shut`](Self::shut).
    pub(super) async fn close_gently(&self, key: GrantKey) {
        let (mut invalidated, mut deregistered) = (None, None);
        if let Some(live) = self.while_open().as_deref_mut() {
            let (opening, token) = (&mut live.grants.open[key.0].0, Arc::new(()));
            match mem::replace(opening, Opening::Deregistering(Arc::downgrade(&token))) {
                Opening::Windows(windows) => {
                    *opening = Opening::Invalidating(
                        windows.last().map(Rc::downgrade).unwrap_or_default(),
                    );
                    let (ticket, receipt) = self.outcomes.open();
                    live.sends.push_invalidations(windows, Some(ticket));
                    self.schedule_sends(live);
                    invalidated = Some(receipt);
                }
                Opening::Region(mr) => {
                    deregistered = Some(off_core(move || {
                        mr.deregister();
                        drop(token);
                        Ok(())
                    }));
                }
                closing => *opening = closing,
            }
        }
        // If either fails, the connection has ended, and the access with it.
        if let Some(receipt) = invalidated {
            let _ = receipt.await;
        } else if let Some(job) = deregistered {
            let _ = job.await;
        }
    }

    /// Ends a grant's access before it returns, as far as anybody could tell.
    pub(super) fn shut(&self, key: GrantKey) {
        let is_open = self.while_open().is_some();
        let Some(live) = &mut *self.live.borrow_mut() else { return };
        // If the peer cannot read it and nobody else holds it, nobody can see what is written meanwhile.
        let region = &live.grants.open[key.0].1;
        let is_unseen = region.access() == Access::WRITE && region.is_last();
        if is_unseen && !is_open {
            return;
        }
        match live.grants.open.remove(key.0).0 {
            Opening::Windows(windows) if is_unseen => {
                live.sends.push_invalidations(windows, None);
                self.schedule_sends(live);
            }
            Opening::Region(mr) if !is_unseen => mr.deregister(),
            Opening::Invalidating(last) if !is_unseen && last.strong_count() > 0 => {
                self.cut_off(live)
            }
            Opening::Deregistering(token) if !is_unseen && token.strong_count() > 0 => {
                self.cut_off(live)
            }
            // Freeing a window blocks until its access has ended.
            opening => drop(opening),
        }
    }
}
