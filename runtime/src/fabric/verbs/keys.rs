//! The local keys of one connection, under which the device reads and writes memory for us.
//!
//! Registering blocks, for longer the more memory it covers. So another thread does it, and a key
//! that is not there yet is `Pending` until [`Keys::poll_progress`] says that one has come.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;

use super::domain::{Domain, Mr, Purpose};
use super::registrations::{register_off_core, registered};
use super::{copy_of, off_core};
use crate::executor::Waiter;
use crate::fabric::can_spare;
use crate::fabric::memory::Segment;

/// How long not to ask for memory again, after the locked-memory limit has refused it.
pub(super) const BACK_OFF: Duration = Duration::from_millis(100);

pub(super) struct Keys {
    /// By the address of the segment, which its `Weak` keeps from being used again.
    known: HashMap<usize, (Weak<Segment>, Known)>,
    jobs: Vec<(Arc<Segment>, Job)>,
    /// The task that polls the jobs.
    watcher: Waiter,
    pub(super) domain: Arc<Domain>,
    /// Whether the domain is the connection's own.
    pub(super) is_isolated: bool,
}

/// It gives a memory region if that is for this connection alone.
type Job = BoxFuture<'static, io::Result<Option<Mr>>>;

enum Known {
    Own(Mr),
    /// With the time at which somebody was first told so.
    Refused(io::Error, Option<Instant>),
}

impl Keys {
    /// It blocks if the connection `is_isolated`.
    pub(super) fn new(shared: &Arc<Domain>, is_isolated: bool) -> io::Result<Self> {
        let domain = if is_isolated { shared.sibling()? } else { shared.clone() };
        let (known, jobs, watcher) = Default::default();
        Ok(Self { known, jobs, watcher, domain, is_isolated })
    }

    /// The key of `segment`, if it is registered.
    #[inline]
    pub(super) fn find(&self, segment: &Arc<Segment>) -> Option<u32> {
        if !self.is_isolated {
            return segment.registrations.find(&self.domain).map(|mr| mr.fields().lkey);
        }
        match self.known.get(&address(segment)) {
            Some((_, Known::Own(mr))) => Some(mr.fields().lkey),
            _ => None,
        }
    }

    /// The key of `segment`. If it has none, this starts its registration.
    #[inline]
    pub(super) fn local(&mut self, segment: &Arc<Segment>) -> Poll<io::Result<u32>> {
        self.find(segment).map_or_else(|| self.ask(segment).map(Err), |key| Poll::Ready(Ok(key)))
    }

    /// As [`local`](Self::local), for memory that could be copied instead. An isolated connection
    /// registers none, or what is pinned would grow with the data times the connections.
    pub(super) fn spare_local(&mut self, segment: &Arc<Segment>) -> Poll<Option<u32>> {
        match self.find(segment) {
            None if self.is_awaited(segment) => Poll::Pending,
            None if !self.is_isolated && can_spare(segment.mapping.len()) => {
                self.ask(segment).map(|_| None)
            }
            key => Poll::Ready(key),
        }
    }

    /// As [`local`](Self::local), but it blocks.
    pub(super) fn register(&mut self, segment: &Arc<Segment>) -> io::Result<u32> {
        if !self.is_isolated {
            return Ok(registered(segment, &self.domain)?.fields().lkey);
        }
        self.find(segment).map(Ok).unwrap_or_else(|| {
            let mr = Mr::new(&self.domain, segment, Purpose::of(segment, &self.domain))?;
            let key = mr.fields().lkey;
            self.note(segment, Known::Own(mr));
            Ok(key)
        })
    }

    /// Starts a registration, unless one is under way or has just been refused.
    #[cold]
    fn ask(&mut self, segment: &Arc<Segment>) -> Poll<io::Error> {
        if let Some((_, Known::Refused(error, told))) = self.known.get_mut(&address(segment))
            && told.get_or_insert_with(Instant::now).elapsed() < BACK_OFF
        {
            return Poll::Ready(copy_of(error));
        }
        if !self.is_awaited(segment) {
            let job = if self.is_isolated {
                let (segment, domain) = (segment.clone(), self.domain.clone());
                off_core(move || {
                    Mr::new(&domain, &segment, Purpose::of(&segment, &domain)).map(Some)
                })
                .boxed()
            } else {
                register_off_core(segment, &self.domain).map(|done| done.map(|()| None)).boxed()
            };
            self.jobs.push((segment.clone(), job));
            self.watcher.wake();
        }
        Poll::Pending
    }

    fn is_awaited(&self, segment: &Arc<Segment>) -> bool {
        self.jobs.iter().any(|(awaited, _)| Arc::ptr_eq(awaited, segment))
    }

    /// Resolves when a registration has ended, well or not.
    pub(super) fn poll_progress(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        for index in 0..self.jobs.len() {
            let Poll::Ready(outcome) = self.jobs[index].1.poll_unpin(cx) else { continue };
            let (segment, _) = self.jobs.swap_remove(index);
            match outcome {
                // Unless `register` has made one meanwhile, whose key may be in use.
                Ok(Some(mr)) if self.find(&segment).is_none() => {
                    self.note(&segment, Known::Own(mr))
                }
                Err(error) if self.find(&segment).is_none() => {
                    self.note(&segment, Known::Refused(error, None));
                }
                _ => {}
            }
            return Poll::Ready(());
        }
        self.watcher.wait(cx)
    }

    fn note(&mut self, segment: &Arc<Segment>, known: Known) {
        self.prune();
        self.known.insert(address(segment), (Arc::downgrade(segment), known));
    }

    /// Unpins the segments that have been released, and forgets old refusals.
    pub(super) fn prune(&mut self) {
        self.known.retain(|_, (segment, known)| {
            segment.strong_count() > 0
                && !matches!(known, Known::Refused(_, Some(told)) if told.elapsed() > BACK_OFF)
        });
    }
}

fn address(segment: &Arc<Segment>) -> usize {
    Arc::as_ptr(segment).addr()
}
