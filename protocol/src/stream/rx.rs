//! Our RX buffer, and the size that suits the peer's pace.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};
use std::{io, mem};

use rdma_kv_runtime::fabric::{self, Access, Grant, QueuePair, Region};

/// A buffer that fills faster than this makes the peer stop too often.
const QUICK: Duration = Duration::from_millis(100);

/// One that fills more slowly than this is pinned for nothing.
const SLOW: Duration = Duration::from_secs(1);

/// A peer that fills it with more messages than this loses little by the stop, and one that stays small
/// stays in the cache.
const FEW_MESSAGES: u32 = 16;

const GROWTH: usize = 4;

pub(super) struct Rx {
    /// First, so that a revocation finds nobody else holding the memory, and need not wait.
    pub(super) region: Region,
    pub(super) grant: Grant,
    sizes: RangeInclusive<usize>,
    offered_at: Instant,
    /// The immediates since then.
    messages: u32,
}

impl Rx {
    pub(super) async fn open(
        queue_pair: &QueuePair,
        region: Region,
        sizes: RangeInclusive<usize>,
    ) -> io::Result<Self> {
        Ok(Self {
            grant: queue_pair.grant(&region).await?,
            region,
            sizes,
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
        let wanted = size_after(len, lap, mem::take(&mut self.messages));
        Some(wanted.clamp(*self.sizes.start(), *self.sizes.end())).filter(|&wanted| wanted != len)
    }

    /// Fails if the memory is better left for new connections.
    pub(super) fn resized<'a>(
        &self,
        queue_pair: &'a QueuePair,
        len: usize,
    ) -> impl Future<Output = io::Result<Self>> + use<'a> {
        let (sizes, may) = (self.sizes.clone(), len < self.region.len() || fabric::can_spare(len));
        async move {
            may.then_some(()).ok_or(io::ErrorKind::OutOfMemory)?;
            Self::open(queue_pair, Region::new(len, Access::WRITE)?, sizes).await
        }
    }
}

fn size_after(len: usize, lap: Duration, messages: u32) -> usize {
    match lap {
        lap if lap < QUICK && messages <= FEW_MESSAGES => len * GROWTH,
        lap if lap < SLOW => len,
        // What would have lasted between the two.
        lap => ((len as f64 * 2.0 * QUICK.div_duration_f64(lap)) as usize).next_power_of_two(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_short_messages_do_not_make_it_grow() {
        let size = |messages| size_after(64 << 10, QUICK / 10, messages) >> 10;
        assert_eq!([1, 16, 17, 1000].map(size), [256, 256, 64, 64]);
    }

    #[test]
    fn a_steady_pace_settles_on_one_size() {
        for bytes_per_second in [1e3, 3e5, 1e7, 1e9] {
            for mut len in [64 << 10, 4 << 20] {
                let next = |len: usize| {
                    size_after(len, Duration::from_secs_f64(len as f64 / bytes_per_second), 1)
                };
                (0..8).for_each(|_| len = next(len));
                assert_eq!(next(len), len);
            }
        }
    }
}
