//! How large a core's queues may be. On a card their memory counts against the locked-memory limit.

use std::{fs, io};

use crate::Handle;
use crate::fabric::locked_memory_limit;
use crate::fabric::memory::size_text;
use crate::fabric::options::SHARED_MESSAGE;

/// What NVIDIA's cards, which take the most, pin for each entry.
const COMPLETION_BYTES: usize = 64;
const RECEIVE_BYTES: usize = 128 + SHARED_MESSAGE;

/// Enough for a connection's queue pair and for its first buffers.
const CONNECTION_BYTES: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Sizes {
    /// Devices round up to a power of two, less one.
    pub(super) completions: usize,
    /// Receives that a core keeps posted for all its connections. When they run out, peers wait.
    pub(super) shared_receives: usize,
}

impl Sizes {
    const LARGEST: Self = Self { completions: 32_767, shared_receives: 4096 };
    const SMALLEST: Self = Self { completions: 1023, shared_receives: 128 };

    pub(super) fn for_this_runtime() -> Self {
        Self::within(locked_memory_limit(), Handle::current().cores())
    }

    /// The queues of all cores get a quarter of the limit.
    fn within(limit: Option<u64>, cores: usize) -> Self {
        let (mut sizes, share) = (Self::LARGEST, limit.unwrap_or(u64::MAX) / 4 / cores as u64);
        while sizes != Self::SMALLEST && sizes.bytes() as u64 > share {
            sizes.completions /= 2;
            sizes.shared_receives /= 2;
        }
        sizes
    }

    fn bytes(self) -> usize {
        (self.completions + 1) * COMPLETION_BYTES + self.shared_receives * RECEIVE_BYTES
    }
}

/// Adds the limit that would do, to an error that the locked-memory limit has caused.
pub(super) fn with_amount_needed(error: io::Error) -> io::Error {
    if error.kind() != io::ErrorKind::OutOfMemory || locked_memory_limit().is_none() {
        return error;
    }
    let queues = Sizes::for_this_runtime().bytes() * Handle::current().cores();
    let needed = (pinned().unwrap_or(0) + queues + CONNECTION_BYTES).next_multiple_of(1 << 20);
    let needed = size_text(needed as u64);
    io::Error::new(error.kind(), format!("{error}; at least {needed} are needed"))
}

/// The kernel's count, which has the queues as well as the memory that we have registered.
fn pinned() -> Option<usize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmPin:"))?;
    Some(line.trim_end_matches("kB").trim().parse::<usize>().ok()? << 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queues_shrink_to_fit_the_limit() {
        let completions = |limit, cores| Sizes::within(limit, cores).completions;
        assert_eq!(completions(None, 256), 32_767);
        assert_eq!(
            [1, 2, 8, 64].map(|n| completions(Some(8 << 20), n)),
            [16_383, 8191, 2047, 1023]
        );
        assert_eq!(Sizes::within(Some(0), 1), Sizes::SMALLEST);
    }
}
