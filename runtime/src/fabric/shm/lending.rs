//! Finding out, once for each connection, whether the peer can reach memory that we lend it.
//!
//! We tell it where our [`Guard`] is, it [tries](super::process), and it answers with its verdict.

use std::cell::{Cell, OnceCell};
use std::io;
use std::sync::atomic::Ordering;
use std::task::Poll;

use socket2::Socket;

use super::guard::Guard;
use super::inbox::{BORROWS, Inbox};
use super::notes::Note;
use super::process::{Refusal, invite, is_ordinary};
use crate::fabric::memory::RegionExt;
use crate::fabric::{Access, Region};

#[derive(Default)]
pub(super) struct Lending {
    guard: OnceCell<Guard>,
    /// `None` until the peer has answered.
    verdict: Cell<Option<Option<Refusal>>>,
    has_invited: Cell<bool>,
}

impl Lending {
    /// Resolves once `region` can be lent. Poll it again after [`hear`](Self::hear).
    pub(super) fn poll_ready(
        &self,
        region: &Region,
        (socket, ours, theirs): (&Socket, &Inbox, &Inbox),
        tell: impl FnOnce(Note),
    ) -> Poll<io::Result<()>> {
        if region.is_dma_buf() {
            return refuse("a dma-buf takes an RDMA device");
        }
        if region.access().contains(Access::ATOMIC) {
            return refuse("atomics need a region from Region::new");
        }
        if !is_ordinary(region.as_ptr().addr()) {
            return refuse("the kernel cannot copy from this kind of mapping");
        }
        if theirs.word(BORROWS).load(Ordering::Relaxed) == 0 {
            return refuse("it is of an earlier release");
        }
        let guard = match (self.guard.get(), self.verdict.get()) {
            (None, _) => match Guard::new(ours) {
                Ok(guard) => self.guard.get_or_init(|| guard),
                Err(error) => return refuse(format!("no page can be mapped for it: {error}")),
            },
            (Some(_), None) => return Poll::Pending,
            (Some(_), Some(None)) => return Poll::Ready(Ok(())),
            (Some(guard), Some(Some(Refusal::Forbidden)))
                if !self.has_invited.replace(true) && invite(socket) =>
            {
                guard
            }
            (Some(_), Some(Some(refusal))) => return refuse(refusal),
        };
        self.verdict.set(None);
        tell(Note::Guard(guard.address()));
        Poll::Pending
    }

    pub(super) fn hear(&self, refusal: Option<Refusal>) {
        self.verdict.set(Some(refusal));
    }

    pub(super) fn guard(&self) -> Option<&Guard> {
        self.guard.get()
    }
}

fn refuse(cause: impl std::fmt::Display) -> Poll<io::Result<()>> {
    let message = format!("the peer cannot reach this memory over shm: {cause}");
    Poll::Ready(Err(io::Error::new(io::ErrorKind::Unsupported, message)))
}
