//! Our regions that the peer has mapped, and its grants for them.
//!
//! Mapping costs system calls and page faults, so it happens once for each region. A grant is then
//! only a word in our inbox, which the peer checks at each access.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use slab::Slab;

use super::guard::Guard;
use super::inbox::{Inbox, WRITING};
use super::notes::Note;
use super::violation;
use crate::fabric::link::{GrantKey, MAX_GRANTS, check_grant_count};
use crate::fabric::memory::{RegionExt, Segment};
use crate::fabric::{Access, Region, Remote};

/// How long a revocation waits for a write that is under way. That takes microseconds, unless the
/// peer has lost its CPU in the middle of it.
const REVOCATION: Duration = Duration::from_secs(1);

/// A note for the peer, with its descriptor.
pub(super) type Outgoing = (Note, Option<Arc<OwnedFd>>);

#[derive(Default)]
pub(super) struct Exports {
    /// With their numbers.
    mapped: Slab<(u32, Weak<Segment>)>,
    /// With their keys.
    grants: Slab<(u32, Region)>,
    /// Whether a revocation has waited in vain. No other waits after that.
    has_timed_out: bool,
}

impl Exports {
    pub(super) fn grant(
        &mut self,
        inbox: &Inbox,
        region: &Region,
        mut tell: impl FnMut(Outgoing),
    ) -> io::Result<(GrantKey, Remote)> {
        check_grant_count(self.grants.len())?;
        let known = self
            .mapped
            .iter()
            .find(|(_, mapped)| mapped.1.as_ptr() == Arc::as_ptr(region.segment()));
        let len = region.len() as u64;
        let number = known.map(|(_, mapped)| mapped.0).unwrap_or_else(|| {
            self.unmap_unused(&mut tell);
            let number = name(self.mapped.vacant_key());
            self.mapped.insert((number, Arc::downgrade(region.segment())));
            let (access, address) = (region.access(), region.segment().mapping.address());
            tell(match region.file() {
                Some(file) => (Note::Map { region: number, len, access }, Some(file.clone())),
                None => (Note::Lend { region: number, address, len, access }, None),
            });
            number
        });
        let key = name(self.grants.vacant_key());
        inbox.grant(key).store(u64::from(key) << 32 | u64::from(number), Ordering::Release);
        Ok((GrantKey(self.grants.insert((key, region.clone()))), Remote { addr: 0, len, key }))
    }

    /// Waits for a write that is under way, if the peer may finish it and anybody could see it.
    pub(super) fn revoke(
        &mut self,
        inbox: &Inbox,
        grant: GrantKey,
        guard: Option<&Guard>,
        peer_may_write: impl Fn(&Region) -> bool,
        mut tell: impl FnMut(Outgoing),
    ) -> io::Result<()> {
        let (key, region) = self.grants.remove(grant.0);
        inbox.grant(key).store(0, Ordering::Relaxed);
        if region.is_last() {
            drop(region);
            self.unmap_unused(&mut tell);
            return Ok(());
        }
        // Pairs with the fence in `Imports::access`: the peer sees the revocation, or we see its key.
        fence(Ordering::SeqCst);
        let mut started = None;
        while !self.has_timed_out
            && region.access() != Access::READ
            && inbox.word(WRITING).load(Ordering::Acquire) == key.into()
            && peer_may_write(&region)
        {
            let waited = started.get_or_insert_with(Instant::now).elapsed();
            // The rest of the wait is for a system call that has passed the guard already.
            if waited > REVOCATION / 2 {
                guard.filter(|_| region.is_foreign()).inspect(|guard| guard.shut());
            }
            if waited > REVOCATION {
                self.has_timed_out = true;
                return Err(violation("is stuck in a write to a region whose grant is revoked"));
            }
            std::thread::yield_now();
        }
        Ok(())
    }

    /// Has the peer refuse itself every access from now on.
    pub(super) fn suspend(&self, inbox: &Inbox) {
        self.grants.iter().for_each(|(_, &(key, _))| inbox.grant(key).store(0, Ordering::Relaxed));
    }

    /// Lets the peer free the regions that are gone, and if need be those that have no grant.
    fn unmap_unused(&mut self, tell: &mut impl FnMut(Outgoing)) {
        let is_full = self.mapped.len() == MAX_GRANTS;
        let is_granted = |segment: &Weak<Segment>| {
            self.grants.iter().any(|(_, grant)| Arc::as_ptr(grant.1.segment()) == segment.as_ptr())
        };
        self.mapped.retain(|_, (number, segment)| {
            let keep = segment.strong_count() > 0 && (!is_full || is_granted(segment));
            if !keep {
                tell((Note::Unmap { region: *number }, None));
            }
            keep
        });
    }
}

/// A number that is never 0, holds `index`, and comes round again only after millions of others. So a
/// key that strays to another connection, or outlives its grant, is refused and hits nothing.
fn name(index: usize) -> u32 {
    const PLACES: u32 = MAX_GRANTS as u32;
    static SERIAL: AtomicU32 = AtomicU32::new(0);
    (SERIAL.fetch_add(1, Ordering::Relaxed) % (u32::MAX / PLACES) + 1) * PLACES + index as u32
}
