//! What a fabric provides under a [`QueuePair`](super::QueuePair).

use std::io::{self, IoSlice};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::LocalBoxFuture;

use super::outcomes::{Outcomes, Ticket};
use super::{Buffer, Grant, Message, Region, Remote, usage};

/// How long a closed connection waits for its peer to take what was started.
pub(super) const LINGER: Duration = Duration::from_secs(10);

/// The most bytes of copied writes that a connection has in flight. It is several times what a
/// 100 Gb/s link holds in a round trip, and bounds what a peer that stalls can keep from the others.
pub(super) const COPIED_BYTES: usize = 512 << 10;

/// The most grants that a connection has at once.
pub(super) const MAX_GRANTS: usize = 1024;

/// How long a peer may take over its part of a handshake.
const HANDSHAKE: Duration = Duration::from_secs(15);

pub(super) async fn within_handshake_limit<T>(
    step: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    crate::time::timeout(HANDSHAKE, step).await.map_err(|_| {
        io::Error::new(io::ErrorKind::TimedOut, "the peer did not complete the handshake in time")
    })?
}

/// One end of a connection. Operations take effect in the order in which they are started.
pub(super) trait Link {
    fn outcomes(&self) -> &Outcomes;

    /// Waits until one call of `start` or `copy` may be made, for an operation that does or
    /// does not [notify](Op::notifies).
    fn poll_room(&self, cx: &mut Context<'_>, notifies: bool) -> Poll<io::Result<()>>;

    /// Carries out `op` on all of `buffer`, and hands that back through `ticket`.
    fn start(&self, op: Op, buffer: Buffer, ticket: Ticket);

    /// Carries out a send or a write on a copy of `data`, reporting no outcome. A write may leave
    /// some of `data`, but not all of it, and then has no immediate.
    fn copy(&self, op: Op, data: &mut Gather<'_>) -> io::Result<()>;

    /// Whether `lend` would need no copy of `buffer`. It may pin it for that, if there is room to spare.
    fn try_pin(&self, _buffer: &Buffer) -> bool {
        true
    }

    /// As `try_pin`, but it never blocks.
    fn poll_pin(&self, _cx: &mut Context<'_>, _buffer: &Buffer) -> Poll<bool> {
        Poll::Ready(true)
    }

    /// Where a read for `buffer` has to land. If it `is_sparing`, it pins only what `poll_pin` would.
    fn landing(&self, _buffer: &Buffer, _is_sparing: bool) -> Landing {
        Landing::InPlace
    }

    /// Whether a sparing read lands in place if its buffer is pinned.
    fn reads_in_place(&self) -> bool {
        true
    }

    /// Whether a region can be granted and released again and again with no call that blocks.
    fn has_cheap_grants(&self) -> bool {
        true
    }

    /// As `copy`, for a write of `range` of `buffer`. Returns how many bytes it took.
    fn lend(&self, op: Op, buffer: &Arc<Buffer>, range: Range<usize>) -> io::Result<usize> {
        copy_range(self, op, &buffer[range])
    }

    /// Opens at least `range` of `region` to the peer.
    fn grant(
        self: Rc<Self>,
        region: &Region,
        range: Range<usize>,
    ) -> LocalBoxFuture<'_, io::Result<Grant>>;

    /// Does without blocking what `revoke` would block for, if there is any such thing. That follows.
    fn release(&self, _key: GrantKey) -> Option<LocalBoxFuture<'_, ()>> {
        None
    }

    fn revoke(&self, key: GrantKey);

    /// Waits until the peer has everything that was started.
    fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;

    /// Yields no more messages in one turn of the loop than had arrived before it.
    fn poll_recv(&self, cx: &mut Context<'_>, out: &mut [u8]) -> Poll<io::Result<Option<Message>>>;

    /// Delivers what was started, if the peer takes it in time, and disconnects.
    fn close(&self);
}

pub(super) fn copy_range(link: &(impl Link + ?Sized), op: Op, bytes: &[u8]) -> io::Result<usize> {
    let slices = [IoSlice::new(bytes)];
    let mut data = Gather::new(&slices, usize::MAX);
    link.copy(op, &mut data).map(|()| bytes.len() - data.len())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Landing {
    InPlace,
    /// In a small buffer of the pool, since the caller's cannot be pinned.
    Pool,
    /// In memory that is the connection's alone.
    Private,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct GrantKey(pub(super) usize);

#[derive(Clone, Copy, Debug)]
pub(super) enum Op {
    Send,
    Write {
        to: Remote,
        immediate: Option<u32>,
    },
    /// Into the end of the buffer.
    Read {
        from: Remote,
    },
    CompareAndSwap {
        at: Remote,
        expected: u64,
        new: u64,
    },
    FetchAdd {
        at: Remote,
        amount: u64,
    },
}

impl Op {
    /// Whether the peer receives a message for it.
    pub(super) fn notifies(self) -> bool {
        matches!(self, Self::Send | Self::Write { immediate: Some(_), .. })
    }

    /// The operation on the bytes from `offset` on. Only the last piece carries the immediate.
    pub(super) fn piece(self, offset: usize, is_last: bool) -> Self {
        let skip =
            |remote: Remote| Remote { addr: remote.addr.wrapping_add(offset as u64), ..remote };
        match self {
            Self::Write { to, immediate } => {
                Self::Write { to: skip(to), immediate: immediate.filter(|_| is_last) }
            }
            Self::Read { from } => Self::Read { from: skip(from) },
            whole => whole,
        }
    }
}

/// A cursor over the first bytes of several slices.
pub(super) struct Gather<'a> {
    head: &'a [u8],
    rest: std::slice::Iter<'a, IoSlice<'a>>,
    len: usize,
}

impl<'a> Gather<'a> {
    pub(super) fn new(slices: &'a [IoSlice<'a>], limit: usize) -> Self {
        let total = slices.iter().fold(0usize, |total, slice| total.saturating_add(slice.len()));
        Self { head: &[], rest: slices.iter(), len: total.min(limit) }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Feeds the next `count` bytes to `sink`.
    pub(super) fn take(&mut self, mut count: usize, mut sink: impl FnMut(&[u8])) {
        self.len -= count;
        while count > 0 {
            if self.head.is_empty() {
                self.head = self.rest.next().expect("`len` counts the bytes of the slices");
            }
            let (part, head) = self.head.split_at(count.min(self.head.len()));
            sink(part);
            count -= part.len();
            self.head = head;
        }
    }
}

/// Why a connection is over.
#[derive(Clone, Debug)]
pub(super) enum Ending {
    Closed,
    Disconnected,
    Failed(io::ErrorKind, String),
}

impl Ending {
    /// Keeps the first cause, since the later ones follow from it.
    pub(super) fn record(self, slot: &std::cell::OnceCell<Self>) {
        let failed = matches!(self, Self::Failed(..));
        if slot.set(self).is_ok() && failed {
            usage::FAILURES.add(1);
        }
    }

    /// What an operation gets.
    pub(super) fn error(&self) -> io::Error {
        match self {
            Self::Closed => io::Error::new(io::ErrorKind::NotConnected, "the connection is closed"),
            Self::Disconnected => {
                io::Error::new(io::ErrorKind::BrokenPipe, "the peer disconnected")
            }
            Self::Failed(kind, message) => io::Error::new(*kind, message.clone()),
        }
    }

    /// What a receive gets, after the last message.
    pub(super) fn last_receive(&self) -> io::Result<Option<Message>> {
        if let Self::Failed(..) = self { Err(self.error()) } else { Ok(None) }
    }
}

impl From<io::Error> for Ending {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.kind(), error.to_string())
    }
}

/// Refuses to receive a message of `len` bytes into too little room.
pub(super) fn room_for(len: usize, out: &mut [u8]) -> io::Result<&mut [u8]> {
    let room = out.len();
    out.get_mut(..len).ok_or_else(|| {
        super::invalid(format!("the next message has {len} bytes, but there is room for {room}"))
    })
}

pub(super) fn check_grant_count(count: usize) -> io::Result<()> {
    if count >= MAX_GRANTS {
        let cause = format!("a connection has at most {MAX_GRANTS} grants at once");
        return Err(io::Error::new(io::ErrorKind::QuotaExceeded, cause));
    }
    Ok(())
}

pub(super) fn not_granted() -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, "the peer has not granted that access")
}
