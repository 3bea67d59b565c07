//! The memory regions of segments in shared domains, which serve every core and connection.

use std::io;
use std::sync::{Arc, OnceLock};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;
use parking_lot::Mutex;

use super::domain::{Domain, Mr, Purpose};
use super::{copy_of, detach};
use crate::fabric::memory::{Origin, Segment};
use crate::fabric::{can_spare, usage};
use crate::reactor::shut_down;

/// The registrations that other threads are making, so that all who need one wait for the same.
static UNDER_WAY: Mutex<Vec<(JobKey, Outcome)>> = Mutex::new(Vec::new());

/// The addresses of a segment and a domain.
type JobKey = (usize, usize);
type Outcome = Shared<oneshot::Receiver<Result<(), Arc<io::Error>>>>;

/// A list that only grows, and is read without a lock.
#[derive(Default)]
pub(in crate::fabric) struct Registrations(OnceLock<Box<(Arc<Mr>, Registrations)>>);

impl Registrations {
    fn iter(&self) -> impl Iterator<Item = &Arc<Mr>> {
        std::iter::successors(self.0.get(), |node| node.1.0.get()).map(|node| &node.0)
    }

    #[inline]
    pub(super) fn find(&self, domain: &Arc<Domain>) -> Option<&Arc<Mr>> {
        self.iter().find(|mr| Arc::ptr_eq(&mr.domain, domain))
    }

    pub(in crate::fabric) fn is_empty(&self) -> bool {
        self.0.get().is_none()
    }
}

/// The memory region of `segment` in a shared domain. If there is none yet, this blocks to make it.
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
                let mr = Arc::new(Mr::new(domain, segment, Purpose::of(segment, domain))?);
                // If another thread got there first, the next round finds what it stored.
                let _ = list.0.set(Box::new((mr, Registrations::default())));
            }
        }
    }
}

/// Has another thread register `segment`. That goes on whether or not the future is polled.
pub(super) fn register_off_core(
    segment: &Arc<Segment>,
    domain: &Arc<Domain>,
) -> impl Future<Output = io::Result<()>> + Send + use<> {
    let key = (Arc::as_ptr(segment).addr(), Arc::as_ptr(domain).addr());
    let mut under_way = UNDER_WAY.lock();
    let known = under_way.iter().find(|job| job.0 == key).map(|job| job.1.clone());
    let outcome = known.unwrap_or_else(move || {
        let (report, outcome) = oneshot::channel();
        let outcome = outcome.shared();
        under_way.push((key, outcome.clone()));
        drop(under_way);
        usage::PROMISED_BYTES.add(segment.mapping.len());
        let job = Job { key, segment: segment.clone(), domain: domain.clone() };
        detach(move || drop(report.send(job.run().map_err(Arc::new))));
        outcome
    });
    async { outcome.await.map_err(|_| shut_down())?.map_err(|error| copy_of(&error)) }
}

/// Dropping it takes it off the list, whether it has run or not.
struct Job {
    key: JobKey,
    segment: Arc<Segment>,
    domain: Arc<Domain>,
}

impl Job {
    fn run(self) -> io::Result<()> {
        registered(&self.segment, &self.domain).map(drop)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        usage::PROMISED_BYTES.subtract(self.segment.mapping.len());
        UNDER_WAY.lock().retain(|job| job.0 != self.key);
    }
}

/// Starts to register `segment` wherever `model` is registered, if the memory can be spared.
pub(in crate::fabric) fn register_like(segment: &Arc<Segment>, model: &Segment) {
    for mr in model.registrations.iter().filter(|_| can_spare(segment.mapping.len())) {
        drop(register_off_core(segment, &mr.domain));
    }
}

/// Registers a region with every device that is in use. It blocks.
pub(in crate::fabric) fn register_everywhere(segment: &Segment) -> io::Result<()> {
    Domain::all_shared().iter().try_for_each(|domain| {
        if domain.device.memory_windows && !matches!(segment.mapping.origin(), Origin::Device(..)) {
            registered(segment, domain).map(drop)
        } else {
            // Each grant has to register it again, so this only finds out whether there is room.
            Mr::new(domain, segment, Purpose::Local).map(Mr::deregister)
        }
    })
}
