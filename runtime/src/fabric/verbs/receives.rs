//! Posted receives, and the messages that have come in through them.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ptr;

use super::qp::ReceiveQueue;
use super::sys;
use super::work::WorkId;
use crate::fabric::link::room_for;
use crate::fabric::options::SHARED_MESSAGE;
use crate::fabric::{Buffer, Message};

/// Receives posted in one call.
const CHAIN: usize = 32;

/// The messages that may await `recv` on a connection that shares a receive queue. It is more than
/// a core takes in while ten thousand other tasks are ahead of the one that receives.
const BACKLOG: usize = 16_384;

/// The memory behind a receive queue. It must outlive that queue (invariant 3).
pub(super) struct Slots {
    memory: Buffer,
    key: u32,
    size: usize,
    unposted: Vec<u16>,
    /// Receives go back to the device once this many have gathered.
    batch: usize,
}

impl Slots {
    /// `count` slots of `size` bytes in `memory`, whose local key is `key`. None is posted.
    pub(super) fn new(key: u32, memory: Buffer, count: usize, size: usize) -> Self {
        assert!(count * size <= memory.capacity());
        let batch = (count / 16).clamp(1, CHAIN);
        Self { memory, key, size, unposted: (0..count as u16).collect(), batch }
    }

    pub(super) fn unposted(&self) -> usize {
        self.unposted.len()
    }

    /// Copies out the message in a slot whose receive has completed, and frees the slot.
    pub(super) fn take(&mut self, slot: u16, out: &mut [u8]) {
        self.memory.read_part(usize::from(slot) * self.size, out);
        self.unposted.push(slot);
    }

    pub(super) fn should_post(&self) -> bool {
        self.unposted.len() >= self.batch
    }

    pub(super) fn post(
        &mut self,
        queue: &impl ReceiveQueue,
        id: impl Fn(u16) -> WorkId,
    ) -> io::Result<()> {
        let result = self.unposted.chunks(CHAIN).try_for_each(|slots| {
            let slot = |index: usize| slots[index.min(slots.len() - 1)];
            let mut targets: [_; CHAIN] = std::array::from_fn(|index| sys::ibv_sge {
                addr: self.memory.address() + (usize::from(slot(index)) * self.size) as u64,
                length: self.size as u32,
                lkey: self.key,
            });
            let targets = targets.as_mut_ptr();
            let mut chain: [_; CHAIN] = std::array::from_fn(|index| sys::ibv_recv_wr {
                wr_id: id(slot(index)).into(),
                next: ptr::null_mut(),
                sg_list: targets.wrapping_add(index),
                num_sge: 1,
            });
            let chain = chain.as_mut_ptr();
            // SAFETY: the links stay within the array. A slot is read only after its receive has
            // completed, and `self` outlives the queue (invariant 3).
            unsafe {
                (1..slots.len()).for_each(|index| (*chain.add(index - 1)).next = chain.add(index));
                queue.post_receives(chain)
            }
        });
        self.unposted.clear();
        result
    }
}

/// The messages that await `recv`. They outlive the queue pair, so that an end loses none.
pub(super) struct Arrivals {
    /// With the slot that holds it, unless its bytes are in `copied`.
    messages: VecDeque<(Message, Option<u16>)>,
    copied: VecDeque<u8>,
    /// Those of the connection's own receive queue, if it has one.
    pub(super) slots: Option<Slots>,
}

impl Arrivals {
    pub(super) fn new(slots: Option<Slots>) -> Self {
        Self { messages: VecDeque::new(), copied: VecDeque::new(), slots }
    }

    /// Leaves the message in its slot, so that a peer that is ahead of `recv` is held back.
    pub(super) fn push_own(&mut self, message: Message, slot: u16) {
        self.messages.push_back((message, Some(slot)));
    }

    /// Copies the message, since other connections need its slot.
    pub(super) fn push_shared(
        &mut self,
        message: Message,
        bytes: &[u8; SHARED_MESSAGE],
    ) -> io::Result<()> {
        if self.messages.len() == BACKLOG {
            let cause =
                format!("the peer sent more than {BACKLOG} messages that were not received");
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, cause));
        }
        self.copied.extend(&bytes[..data_len(message)]);
        self.messages.push_back((message, None));
        Ok(())
    }

    pub(super) fn pop(&mut self, out: &mut [u8]) -> io::Result<Option<Message>> {
        let Some(&(message, slot)) = self.messages.front() else { return Ok(None) };
        let out = room_for(data_len(message), out)?;
        match slot.zip(self.slots.as_mut()) {
            Some((slot, slots)) => slots.take(slot, out),
            None => self.copied.read_exact(out)?,
        }
        self.messages.pop_front();
        Ok(Some(message))
    }
}

pub(super) fn data_len(message: Message) -> usize {
    match message {
        Message::Data(len) => len,
        Message::Immediate(_) => 0,
    }
}
