//! Our RX buffer, and the size that suits the peer's pace.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};
use std::{io, mem};

use rdma_kv_runtime::fabric::{self, Access, Grant, QueuePair, Region};

/// The message that fills a buffer waits for the next offer. With this many messages to a buffer,
/// that stays out of the 99th percentile.
const MESSAGES_OVER_RDMA: u32 = 128;

/// Shared memory is copied by the CPU, so it is worth more to keep the buffer in the cache.
const MESSAGES_OVER_SHM: u32 = 16;

/// A buffer grows only if it fills faster than this.
const QUICK: Duration = Duration::from_secs(1);

/// One that fills more slowly than this is pinned for nothing.
const SLOW: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Sizing {
    bytes: RangeInclusive<usize>,
    /// A buffer that holds this many does not grow.
    messages: u32,
}

pub(super) struct Rx {
    /// First, so that a revocation finds nobody else holding the memory, and need not wait.
    pub(super) region: Region,
    pub(super) grant: Grant,
    sizing: Sizing,
    offered_at: Instant,
    /// The immediates since then.
    messages: u32,
}

impl Rx {
    pub(super) async fn open(
        queue_pair: &QueuePair,
        region: Region,
        sizing: Sizing,
    ) -> io::Result<Self> {
        Ok(Self {
            grant: queue_pair.grant(&region).await?,
            region,
            sizing,
            offered_at: Instant::now(),
            messages: 0,
        })
    }

    pub(super) fn count_message(&mut self) {
        self.messages = self.messages.saturating_add(1);
    }

    /// For a buffer that has just been used up: another size, if one would be better.
    pub(super) fn next_size(&mut self) -> Option<usize> {
        let (len, now) = (self.region.len(), Instant::now());
        let lap = now - mem::replace(&mut self.offered_at, now);
        let wanted = self.sizing.after(len, lap, mem::take(&mut self.messages));
        Some(wanted).filter(|&wanted| wanted != len)
    }

    /// Fails if the memory is better left for new connections.
    pub(super) fn resized<'a>(
        &self,
        queue_pair: &'a QueuePair,
        len: usize,
    ) -> impl Future<Output = io::Result<Self>> + use<'a> {
        let (sizing, may) =
            (self.sizing.clone(), len < self.region.len() || fabric::can_spare(len));
        async move {
            may.then_some(()).ok_or(io::ErrorKind::OutOfMemory)?;
            Self::open(queue_pair, Region::new(len, Access::WRITE)?, sizing).await
        }
    }
}

impl Sizing {
    pub(super) fn new(bytes: RangeInclusive<usize>, is_rdma: bool) -> Self {
        Self { bytes, messages: if is_rdma { MESSAGES_OVER_RDMA } else { MESSAGES_OVER_SHM } }
    }

    /// The size to follow `len`, which `messages` have filled in the time `lap`.
    fn after(&self, len: usize, lap: Duration, messages: u32) -> usize {
        let wanted = match lap {
            lap if lap < QUICK && messages < self.messages / 2 => len * 4,
            lap if lap < QUICK && messages < self.messages => len * 2,
            lap if lap < SLOW => len,
            // What would have lasted between the two.
            lap => ((len as f64 * 2.0 * QUICK.div_duration_f64(lap)) as usize).next_power_of_two(),
        };
        wanted.clamp(*self.bytes.start(), *self.bytes.end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZING: Sizing = Sizing { bytes: 1..=1 << 40, messages: MESSAGES_OVER_RDMA };

    #[test]
    fn it_grows_only_until_it_holds_enough_messages() {
        let size = |messages| SIZING.after(64 << 10, QUICK / 10, messages) >> 10;
        assert_eq!([1, 63, 64, 127, 128].map(size), [256, 256, 128, 128, 64]);
    }

    #[test]
    fn a_steady_pace_settles_on_one_size() {
        for bytes_per_second in [1e3, 3e5, 1e7, 1e9] {
            for mut len in [64 << 10, 4 << 20] {
                let next = |len: usize| {
                    SIZING.after(len, Duration::from_secs_f64(len as f64 / bytes_per_second), 1)
                };
                (0..10).for_each(|_| len = next(len));
                assert_eq!(next(len), len);
            }
        }
    }
}
