//! What a connection needs of a transport.

use futures::io::{AsyncRead, AsyncWrite};
use rdma_kv_runtime::net::{TcpStream, UnixStream};

use crate::stream::{self, Direct};

/// Our page of features, "KV" in ASCII.
pub const FEATURE_PAGE: u16 = 0x4b56;

/// The bit on that page for direct transfer.
pub const DIRECT_TRANSFER: u64 = 1;

/// The bit for `GETINTOV`, `SETFROMV` and `MEXISTS`.
pub const BATCHES: u64 = 2;

/// A byte stream, which over RDMA and shared memory can do more.
pub trait ByteStream: AsyncRead + AsyncWrite + Unpin {
    /// The stream itself, if it runs over a queue pair.
    fn fabric(&self) -> Option<&stream::Stream> {
        None
    }

    /// Likewise, for writing to it.
    fn fabric_mut(&mut self) -> Option<&mut stream::Stream> {
        None
    }

    /// The registered memory that it holds.
    fn pinned_bytes(&self) -> usize {
        self.fabric().map_or(0, stream::Stream::rx_size)
    }

    /// A handle for one-sided operations, if it runs over a queue pair.
    fn direct(&self) -> Option<Direct> {
        self.fabric().map(stream::Stream::direct)
    }

    /// The bits on our page that both ends have agreed on.
    fn agreed(&self) -> u64 {
        self.fabric().map_or(0, |stream| stream.features(FEATURE_PAGE))
    }

    /// Whether direct transfer is among them.
    fn has_direct_transfer(&self) -> bool {
        self.agreed() & DIRECT_TRANSFER != 0
    }
}

impl ByteStream for TcpStream {}

impl ByteStream for UnixStream {}

impl ByteStream for stream::Stream {
    #[inline]
    fn fabric(&self) -> Option<&stream::Stream> {
        Some(self)
    }

    #[inline]
    fn fabric_mut(&mut self) -> Option<&mut stream::Stream> {
        Some(self)
    }
}
