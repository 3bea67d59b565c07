//! The memory that one end owns and both map: a ring of messages to the owner, and its grants.
//!
//! # Sleeping
//!
//! An end that stops polling sets [`ASLEEP`], fences, and polls once more. An end that has made
//! progress for its peer fences, and rings if it finds that flag. So either the poll sees the
//! progress, or the peer sees the flag.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};

use super::violation;
use crate::fabric::link::{Gather, MAX_GRANTS, room_for};
use crate::fabric::memory::Mapping;
use crate::fabric::{Message, Options};

/// Offsets of the words. Those that change often have two cache lines to themselves.
///
/// The owner does not poll, and wants a doorbell. Whoever rings clears it.
pub(super) const ASLEEP: usize = 0;
/// The owner waits for room in the *other* ring.
pub(super) const WANTS_ROOM: usize = 8;
/// The owner understands the notes about lent memory.
pub(super) const BORROWS: usize = 16;
/// The peer's own word, by which it knows the owner's process.
pub(super) const PROOF: usize = 264;
/// How many messages the owner has taken.
const TAKEN: usize = 128;
/// The key that the peer is writing with right now, or 0.
pub(super) const WRITING: usize = 256;
/// For each grant, its key above the number of its region; or 0.
const GRANTS: usize = 384;
/// Each slot has its message's number counting from 1, what it is, and its bytes.
const SLOTS: usize = GRANTS + MAX_GRANTS * 8;
const SLOT_HEADER: usize = 16;
const IMMEDIATE: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Shape {
    pub(super) depth: usize,
    pub(super) max_message: usize,
}

impl Shape {
    pub(super) fn of_peer(depth: u64, max_message: u64) -> io::Result<Self> {
        let [depth, max_message] = [depth, max_message].map(|n| n.try_into().unwrap_or(usize::MAX));
        let options = Options::new().recv_depth(depth).max_message(max_message);
        options.check().map_err(|error| violation(&format!("has an impossible ring: {error}")))?;
        Ok(Self { depth, max_message })
    }

    fn stride(self) -> usize {
        (SLOT_HEADER + self.max_message).next_multiple_of(64)
    }

    fn len(self) -> usize {
        SLOTS + self.depth * self.stride()
    }
}

pub(super) struct Inbox {
    mapping: Mapping,
    shape: Shape,
}

impl Inbox {
    pub(super) fn create(shape: Shape) -> io::Result<(Self, OwnedFd)> {
        let (mapping, file) = Mapping::shared(shape.len(), true)?;
        mapping.word(BORROWS).store(1, Ordering::Relaxed);
        Ok((Self { mapping, shape }, file))
    }

    pub(super) fn of_peer(file: &OwnedFd, shape: Shape) -> io::Result<Self> {
        Ok(Self { mapping: Mapping::of_peer(file, shape.len(), true)?, shape })
    }

    pub(super) fn word(&self, offset: usize) -> &AtomicU64 {
        self.mapping.word(offset)
    }

    pub(super) fn grant(&self, key: u32) -> &AtomicU64 {
        self.word(GRANTS + key as usize % MAX_GRANTS * 8)
    }

    fn next_slot(&self, slot: usize) -> usize {
        let next = slot + self.shape.stride();
        if next == self.mapping.len() { SLOTS } else { next }
    }
}

/// A count of messages, and the offset of the slot for the next one.
#[derive(Clone, Copy)]
struct Cursor {
    count: u64,
    slot: usize,
}

impl Cursor {
    fn advance(&mut self, inbox: &Inbox) {
        *self = Self { count: self.count + 1, slot: inbox.next_slot(self.slot) };
    }
}

impl Default for Cursor {
    fn default() -> Self {
        Self { count: 0, slot: SLOTS }
    }
}

/// The owner's view of the ring.
#[derive(Default)]
pub(super) struct Consumer {
    seen: Cursor,
    taken: Cursor,
}

impl Consumer {
    /// Looks for new messages, and returns how many.
    pub(super) fn look(&mut self, inbox: &Inbox) -> io::Result<usize> {
        let (before, depth) = (self.seen.count, inbox.shape.depth as u64);
        while self.seen.count - self.taken.count < depth {
            let next = self.seen.count + 1;
            match inbox.word(self.seen.slot).load(Ordering::Acquire) {
                number if number == next => self.seen.advance(inbox),
                number if number == next.saturating_sub(depth) => break,
                _ => return Err(corrupt()),
            }
        }
        Ok((self.seen.count - before) as usize)
    }

    /// Takes a message that [`look`](Self::look) has seen. The outer error is the peer's fault, and
    /// the inner one the caller's.
    pub(super) fn take(
        &mut self,
        inbox: &Inbox,
        out: &mut [u8],
    ) -> io::Result<io::Result<Option<Message>>> {
        if self.taken.count == self.seen.count {
            return Ok(Ok(None));
        }
        let message = match inbox.word(self.taken.slot + 8).load(Ordering::Relaxed) {
            word if word >> 32 == 1 => Message::Immediate(word as u32),
            len if len > inbox.shape.max_message as u64 => {
                self.seen = self.taken;
                return Err(corrupt());
            }
            len => match room_for(len as usize, out) {
                Ok(out) => {
                    inbox.mapping.read(self.taken.slot + SLOT_HEADER, out);
                    Message::Data(out.len())
                }
                Err(error) => return Ok(Err(error)),
            },
        };
        self.taken.advance(inbox);
        inbox.word(TAKEN).store(self.taken.count, Ordering::Release);
        Ok(Ok(Some(message)))
    }
}

/// The peer's view of the ring.
#[derive(Default)]
pub(super) struct Producer {
    put: Cursor,
    /// A copy of [`TAKEN`], so that its cache line moves only when the ring seems full.
    taken: u64,
}

impl Producer {
    pub(super) fn has_room(&mut self, inbox: &Inbox) -> io::Result<bool> {
        let depth = inbox.shape.depth as u64;
        if self.put.count - self.taken == depth {
            let taken = inbox.word(TAKEN).load(Ordering::Acquire);
            self.taken = Some(taken)
                .filter(|n| (self.taken..=self.put.count).contains(n))
                .ok_or_else(corrupt)?;
        }
        Ok(self.put.count - self.taken < depth)
    }

    /// There must be room.
    pub(super) fn put_data(&mut self, inbox: &Inbox, data: &mut Gather<'_>) -> io::Result<()> {
        let (len, limit) = (data.len(), inbox.shape.max_message);
        if len > limit {
            let cause = format!("the peer takes messages of at most {limit} bytes, not {len}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        inbox.mapping.gather(self.put.slot + SLOT_HEADER, data, len);
        self.publish(inbox, len as u64);
        Ok(())
    }

    /// There must be room.
    pub(super) fn put_immediate(&mut self, inbox: &Inbox, immediate: u32) {
        self.publish(inbox, IMMEDIATE | u64::from(immediate));
    }

    fn publish(&mut self, inbox: &Inbox, what: u64) {
        let slot = self.put.slot;
        self.put.advance(inbox);
        inbox.word(slot + 8).store(what, Ordering::Relaxed);
        inbox.word(slot).store(self.put.count, Ordering::Release);
    }
}

fn corrupt() -> io::Error {
    violation("has corrupted the shared memory")
}
