//! What a connection needs of a transport.

use futures::io::{AsyncRead, AsyncWrite};
use rdma_kv_protocol::stream::{self, Direct};
use rdma_kv_runtime::net::{TcpStream, UnixStream};

/// Our page of features, "KV" in ASCII, and the bit on it for direct transfer.
pub(crate) const FEATURE_PAGE: u16 = 0x4b56;
pub(crate) const DIRECT_TRANSFER: u64 = 1;

/// A byte stream, which over RDMA and shared memory can do more.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin {
    fn fabric(&self) -> Option<&stream::Stream> {
        None
    }

    fn fabric_mut(&mut self) -> Option<&mut stream::Stream> {
        None
    }

    /// The registered memory that it holds.
    fn pinned_bytes(&self) -> usize {
        self.fabric().map_or(0, stream::Stream::rx_size)
    }

    fn direct(&self) -> Option<Direct> {
        self.fabric().map(stream::Stream::direct)
    }

    fn has_direct_transfer(&self) -> bool {
        self.fabric().is_some_and(|stream| stream.features(FEATURE_PAGE) & DIRECT_TRANSFER != 0)
    }
}

impl Stream for TcpStream {}

impl Stream for UnixStream {}

impl Stream for stream::Stream {
    fn fabric(&self) -> Option<&stream::Stream> {
        Some(self)
    }

    fn fabric_mut(&mut self) -> Option<&mut stream::Stream> {
        Some(self)
    }
}
