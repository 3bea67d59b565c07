//! The buffers for the copies that `poll_write` and `poll_send` make. Reuse takes no lock.
//!
//! A core's connections share one set. An isolated connection would have to register whichever parts
//! of the pool those came from, so it has a set of its own, in memory of its own. It keeps all that
//! it has ever had in flight at once, which over all sizes comes to less than 2 MiB.

use std::io;
use std::task::Poll;
use std::time::Instant;

use super::copy_of;
use super::keys::{BACK_OFF, Keys};
use crate::fabric::Buffer;
use crate::fabric::memory::Use;

const SMALLEST: usize = 512;

/// Enough for a device to outweigh the cost of a request, and small enough to overlap with copying.
pub(super) const LARGEST_COPY: usize = 128 << 10;

/// The most that is kept while unused.
const KEPT_BYTES: usize = 2 << 20;

/// The sizes of a connection's own buffers, each with how many are made at a time. They are few, so that
/// a connection soon has all that it will ever register.
const PRIVATE: [(usize, usize); 3] = [(2 << 10, 16), (16 << 10, 16), (LARGEST_COPY, 4)];

#[derive(Default)]
pub(super) struct Staging {
    /// By the logarithm of their capacity, from the smallest on.
    kept: [Vec<Buffer>; (LARGEST_COPY / SMALLEST).ilog2() as usize + 1],
    kept_bytes: usize,
    refusal: Option<(Instant, io::Error)>,
    is_private: bool,
}

impl Staging {
    pub(super) fn private() -> Self {
        Self { is_private: true, ..Self::default() }
    }

    /// An empty buffer with room for `len` bytes, and its local key unless that has yet to come.
    pub(super) fn take(
        &mut self,
        len: usize,
        keys: &mut Keys,
    ) -> io::Result<(Buffer, Option<u32>)> {
        let private = PRIVATE.into_iter().find(|&(size, _)| self.is_private && len <= size);
        let capacity = private.map_or(len.next_power_of_two().max(SMALLEST), |(size, _)| size);
        let kept = self.class(capacity).and_then(Vec::pop);
        self.kept_bytes -= kept.as_ref().map_or(0, Buffer::capacity);
        let buffer = match (kept, &self.refusal) {
            (Some(buffer), _) => buffer,
            (None, Some((at, error))) if at.elapsed() < BACK_OFF => return Err(copy_of(error)),
            (None, _) => self.allocate(capacity, private.map(|(_, count)| count))?,
        };
        match keys.local(buffer.segment()) {
            Poll::Ready(Ok(key)) => Ok((buffer, Some(key))),
            Poll::Pending => Ok((buffer, None)),
            Poll::Ready(Err(error)) => {
                if self.refusal.replace((Instant::now(), copy_of(&error))).is_none() {
                    tracing::warn!("RDMA writes go in small pieces while memory is short: {error}");
                }
                Err(error)
            }
        }
    }

    /// With a `count`, it makes that many in memory of their own.
    fn allocate(&mut self, capacity: usize, count: Option<usize>) -> io::Result<Buffer> {
        let Some(count) = count else { return Buffer::with_capacity(capacity) };
        let mut buffers = Buffer::private(capacity, count, Use::Private)?;
        buffers.drain(1..).for_each(|buffer| self.give_back(buffer));
        Ok(buffers.remove(0))
    }

    pub(super) fn give_back(&mut self, mut buffer: Buffer) {
        let capacity = buffer.capacity();
        if (self.is_private || self.kept_bytes + capacity <= KEPT_BYTES)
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
