//! A core's buffers for the copies that `poll_write` and `poll_send` make.
//!
//! All its connections share them, and reuse takes no lock.

use std::io;
use std::time::{Duration, Instant};

use super::keys::Keys;
use crate::fabric::Buffer;

const SMALLEST: usize = 512;

/// Enough for a device to outweigh the cost of a request, and small enough to overlap with copying.
pub(super) const LARGEST_COPY: usize = 128 << 10;

/// The most that is kept while unused.
const KEPT_BYTES: usize = 2 << 20;

/// How long not to ask for memory again, after the locked-memory limit has refused it.
const BACK_OFF: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Staging {
    /// By the logarithm of their capacity, from the smallest on.
    kept: [Vec<Buffer>; (LARGEST_COPY / SMALLEST).ilog2() as usize + 1],
    kept_bytes: usize,
    refusal: Option<(Instant, io::Error)>,
}

impl Staging {
    /// An empty buffer with room for `len` bytes, and its local key.
    pub(super) fn take(&mut self, len: usize, keys: &mut Keys) -> io::Result<(Buffer, u32)> {
        let capacity = len.next_power_of_two().max(SMALLEST);
        let kept = self.class(capacity).and_then(Vec::pop);
        self.kept_bytes -= kept.as_ref().map_or(0, Buffer::capacity);
        let buffer = match (kept, &self.refusal) {
            (Some(buffer), _) => buffer,
            (None, Some((at, error))) if at.elapsed() < BACK_OFF => return Err(copy(error)),
            (None, _) => Buffer::with_capacity(capacity)?,
        };
        let key = keys.local(buffer.segment()).inspect_err(|error| {
            if self.refusal.replace((Instant::now(), copy(error))).is_none() {
                tracing::warn!("RDMA writes go in small pieces while memory is short: {error}");
            }
        })?;
        Ok((buffer, key))
    }

    pub(super) fn give_back(&mut self, mut buffer: Buffer) {
        let capacity = buffer.capacity();
        if self.kept_bytes + capacity <= KEPT_BYTES
            && let Some(class) = self.class(capacity)
        {
            buffer.clear();
            class.push(buffer);
            self.kept_bytes += capacity;
        }
    }

    pub(super) fn clear(&mut self) {
        self.kept.iter_mut().for_each(Vec::clear);
        self.kept_bytes = 0;
    }

    fn class(&mut self, capacity: usize) -> Option<&mut Vec<Buffer>> {
        self.kept.get_mut((capacity / SMALLEST).ilog2() as usize)
    }
}

fn copy(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}
