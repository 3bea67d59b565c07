//! The settings of a stream.

use std::ops::RangeInclusive;
use std::time::Duration;
use std::{fmt, io};

use rdma_kv_runtime::fabric::{self, Access, Region};

use super::control::Features;

/// The largest RX buffer. An offer's length field could say four times as much.
const MAX_RX_SIZE: usize = 1 << 30;

/// How to set up one end of a [`Stream`](super::Stream).
#[derive(Clone, Debug)]
pub struct StreamOptions {
    pub(super) rx_sizes: RangeInclusive<usize>,
    pub(super) keepalive: Duration,
    pub(super) features: Vec<Features>,
    pub(super) queue_pair: fabric::Options,
}

impl Default for StreamOptions {
    fn default() -> Self {
        Self {
            rx_sizes: 1 << 20..=1 << 20,
            keepalive: Duration::from_secs(8),
            features: Vec::new(),
            queue_pair: fabric::Options::new().shared_receives(),
        }
    }
}

impl StreamOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The size of the buffer that the peer writes into: 1 byte to 1 GiB, by default 1 MiB. It stays
    /// pinned, and the peer pauses each time it has filled it. Messages may be of any size.
    pub fn rx_size(self, bytes: usize) -> Self {
        self.rx_sizes(bytes..=bytes)
    }

    /// Has that buffer start at the least of these sizes. Each time the peer has filled it, it grows
    /// if that took under 1 s and 128 messages (16 over shared memory), and shrinks if it took
    /// over 5 s.
    ///
    /// For a server: libvalkey follows such changes, but Valkey 9.1 itself does not survive them.
    pub fn rx_sizes(mut self, bytes: RangeInclusive<usize>) -> Self {
        self.rx_sizes = bytes;
        self
    }

    /// The longest time without sending anything: 2 ms to a day, by default 8 s. A peer that has gone
    /// is noticed about 4 s after that.
    pub fn keepalive(mut self, period: Duration) -> Self {
        self.keepalive = period;
        self
    }

    /// For a server: the feature bits that it has on page `select`. By default it has none.
    pub fn features(mut self, select: u16, bits: u64) -> Self {
        self.features.retain(|page| page.select != select);
        self.features.push(Features { select, bits });
        self
    }

    /// As [`fabric::Options::trusted`].
    pub fn trusted(self) -> Self {
        Self { queue_pair: self.queue_pair.trusted(), ..self }
    }

    /// As [`fabric::Options::traffic_class`].
    pub fn traffic_class(self, class: u8) -> Self {
        Self { queue_pair: self.queue_pair.traffic_class(class), ..self }
    }

    /// How a stream with these options would work on `device`. See [`fabric::Device::paths`].
    pub fn paths(&self, device: &fabric::Device) -> impl fmt::Display + use<> {
        device.paths(&self.queue_pair)
    }

    /// Finds out whether a connection could be served now, on the devices that are being listened on.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, or the locked-memory limit has no room for an RX buffer.
    pub fn check(&self) -> io::Result<()> {
        self.rx_buffer()?.register()
    }

    /// Fails if any setting is out of range.
    pub(super) fn rx_buffer(&self) -> io::Result<Region> {
        let invalid = |message| Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        let (least, most) = self.rx_sizes.clone().into_inner();
        if let Some(size) =
            [least, most].into_iter().find(|size| !(least.max(1)..=MAX_RX_SIZE).contains(size))
        {
            return invalid(format!(
                "rx_size is {size}, but must be from 1 to {MAX_RX_SIZE}, the least first"
            ));
        }
        if !(Duration::from_millis(2)..=Duration::from_secs(86_400)).contains(&self.keepalive) {
            return invalid(format!(
                "keepalive is {:?}, but must be from 2 ms to a day",
                self.keepalive
            ));
        }
        Region::new(least, Access::WRITE)
    }
}
