//! One-sided operations beside a stream.

use std::fmt;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use rdma_kv_runtime::fabric::{Buffer, Grant, QueuePair, Region, Remote};

use super::channel::Channel;

/// Reaches a peer's memory over a [`Stream`](super::Stream)'s own connection, for a protocol on the
/// stream that passes [`Remote`]s. Its operations fail once the stream has ended, and one that the
/// peer refuses ends the stream.
#[derive(Clone)]
pub struct Direct(pub(super) Rc<Channel>);

impl Direct {
    /// As [`QueuePair::grant`].
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: dropping the future revokes the grant.
    pub async fn grant(&self, region: &Region) -> io::Result<Grant> {
        self.pair().grant(region).await
    }

    /// As [`QueuePair::grant_range`].
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: dropping the future revokes the grant.
    pub async fn grant_range(&self, region: &Region, range: Range<usize>) -> io::Result<Grant> {
        self.pair().grant_range(region, range).await
    }

    /// As [`QueuePair::has_cheap_grants`].
    pub fn has_cheap_grants(&self) -> bool {
        self.pair().has_cheap_grants()
    }

    /// As [`QueuePair::reads_in_place`].
    pub fn reads_in_place(&self) -> bool {
        self.pair().reads_in_place()
    }

    /// As [`QueuePair::read_more`].
    ///
    /// # Cancel safety
    ///
    /// A read that has started runs to its end, and only then is the buffer freed.
    pub async fn read_more(&self, buffer: Buffer, from: Remote) -> (io::Result<()>, Buffer) {
        self.pair().read_more(buffer, from).await
    }

    /// As [`QueuePair::read_sparingly`].
    ///
    /// # Cancel safety
    ///
    /// As for [`read_more`](Self::read_more).
    pub async fn read_sparingly(&self, buffer: Buffer, from: Remote) -> (io::Result<()>, Buffer) {
        self.pair().read_sparingly(buffer, from).await
    }

    /// As [`QueuePair::poll_write`]. The bytes are in place before any that are later written to
    /// the stream.
    pub fn poll_write(
        &self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        to: Remote,
    ) -> Poll<io::Result<usize>> {
        self.pair().poll_write(cx, &[IoSlice::new(bytes)], to, None)
    }

    /// Like [`poll_write`](Self::poll_write), but [with no copy](QueuePair::poll_write_shared).
    pub fn poll_write_shared(
        &self,
        cx: &mut Context<'_>,
        buffer: &Arc<Buffer>,
        range: Range<usize>,
        to: Remote,
    ) -> Poll<io::Result<usize>> {
        self.pair().poll_write_shared(cx, buffer, range, to, None)
    }

    /// As [`QueuePair::try_pin`].
    pub fn try_pin(&self, buffer: &Buffer) -> bool {
        self.pair().try_pin(buffer)
    }

    /// As [`QueuePair::poll_pin`].
    pub fn poll_pin(&self, cx: &mut Context<'_>, buffer: &Buffer) -> Poll<bool> {
        self.pair().poll_pin(cx, buffer)
    }

    fn pair(&self) -> &QueuePair {
        &self.0.queue_pair
    }
}

impl fmt::Debug for Direct {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Direct").finish_non_exhaustive()
    }
}
