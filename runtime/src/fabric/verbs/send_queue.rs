//! The work requests of one queue pair, from when they start until they complete.
//!
//! Requests gather during a turn of the loop, and are posted as one chain. They complete in order,
//! so one completion stands for all before it, and most requests ask for none. Those still take up
//! room, and keep their memory, until a later one completes.
//!
//! A request whose memory is still being registered waits here, and so do all behind it.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use super::mechanisms::Mechanisms;
use super::qp::Qp;
use super::sys::{self, Plain, ibv_send_flags as Flags, ibv_wr_opcode::*};
use super::window::Window;
use super::work::{ConnectionKey, WorkId};
use crate::fabric::link::{COPIED_BYTES, Gather, Op};
use crate::fabric::outcomes::Ticket;
use crate::fabric::{Buffer, Remote};
use crate::stats::Counters;

/// A completion is asked for after this many requests or bytes, even if nobody waits for it.
const SIGNAL_REQUESTS: usize = 16;
const SIGNAL_BYTES: usize = 64 << 10;

/// The most bytes in one read, so that a long one has several in flight.
const READ_PIECE: usize = 1 << 20;

/// What a request keeps alive until it completes (invariant 3).
pub(super) enum Held {
    /// It needs no memory, or a later request holds it.
    Nothing,
    Staged(Buffer),
    Owned(Buffer, Ticket),
    Shared(#[expect(dead_code, reason = "it is held to be dropped")] Arc<Buffer>),
    Binding(Rc<Window>, Option<Ticket>),
    Invalidating(Rc<Window>, Option<Ticket>),
}

enum Work {
    Transfer {
        op: Op,
        source: Source,
        len: u32,
    },
    /// A transfer of all of the buffer that it holds, whose key has yet to come.
    Unregistered(Op),
    /// What it holds says which window, and what to do with it.
    Window,
}

#[derive(Clone, Copy)]
enum Source {
    /// The next bytes of `SendQueue::inline`.
    Inline,
    Registered {
        address: u64,
        key: u32,
    },
}

struct WorkRequest {
    work: Work,
    held: Held,
}

/// Room for building a chain, shared by a core's connections.
#[derive(Default)]
pub(super) struct Chain {
    requests: Vec<sys::ibv_send_wr>,
    sources: Vec<sys::ibv_sge>,
}

/// It must outlive its queue pair (invariant 3).
pub(super) struct SendQueue {
    /// Oldest first. The pieces of a huge transfer, or a fence, may exceed `depth`, and then wait here.
    requests: VecDeque<WorkRequest>,
    /// The sequence number of the oldest.
    first: u16,
    posted: usize,
    depth: usize,
    /// The most bytes in one request.
    piece: usize,
    /// How many requests wait for their key.
    unregistered: usize,
    /// The bytes of the inline requests that are not yet posted.
    inline: Vec<u8>,
    staged_bytes: usize,
    /// What has been posted since the last request that asked for a completion.
    unsignalled: usize,
    unsignalled_bytes: usize,
    /// Whether somebody waits for a request that is not yet posted.
    awaited: bool,
    signal_every: usize,
    longest_chain: usize,
}

impl SendQueue {
    pub(super) fn new(depth: usize, piece: usize, mechanisms: Mechanisms) -> Self {
        Self {
            requests: VecDeque::new(),
            first: 0,
            posted: 0,
            depth,
            piece,
            unregistered: 0,
            inline: Vec::new(),
            staged_bytes: 0,
            unsignalled: 0,
            unsignalled_bytes: 0,
            awaited: false,
            signal_every: if mechanisms.selective_signalling {
                SIGNAL_REQUESTS.min(depth / 2)
            } else {
                1
            },
            longest_chain: if mechanisms.chaining { depth } else { 1 },
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// When there is none, a completion is sure to come.
    pub(super) fn has_room(&self) -> bool {
        self.requests.len() < self.depth && self.staged_bytes < COPIED_BYTES
    }

    pub(super) fn should_post(&self) -> bool {
        self.posted < self.postable()
    }

    /// How many requests, from the oldest on, are posted or could be.
    fn postable(&self) -> usize {
        let end = self.requests.len().min(self.depth);
        if self.unregistered == 0 {
            return end;
        }
        let waits = |&index: &usize| matches!(self.requests[index].work, Work::Unregistered(_));
        (self.posted..end).find(waits).unwrap_or(end)
    }

    pub(super) fn push_inline(&mut self, op: Op, data: &mut Gather<'_>, len: usize) {
        data.take(len, |bytes| self.inline.extend_from_slice(bytes));
        self.push(Work::Transfer { op, source: Source::Inline, len: len as u32 }, Held::Nothing);
    }

    pub(super) fn push_staged(&mut self, op: Op, buffer: Buffer, key: Option<u32>) {
        self.staged_bytes += buffer.capacity();
        // Buffers that are mostly empty can reach the limit before their bytes earn a completion.
        self.awaited |= self.staged_bytes >= COPIED_BYTES;
        self.push_buffer(op, Held::Staged(buffer), key);
    }

    pub(super) fn push_shared(
        &mut self,
        op: Op,
        buffer: Arc<Buffer>,
        range: Range<usize>,
        key: u32,
    ) {
        let source = Source::Registered { address: buffer.address() + range.start as u64, key };
        self.push(Work::Transfer { op, source, len: range.len() as u32 }, Held::Shared(buffer));
    }

    pub(super) fn push_owned(&mut self, op: Op, buffer: Buffer, key: Option<u32>, ticket: Ticket) {
        self.push_buffer(op, Held::Owned(buffer, ticket), key);
        self.awaited = true;
    }

    /// Splits a transfer of the buffer in `held` into requests that the device takes.
    fn push_buffer(&mut self, op: Op, held: Held, key: Option<u32>) {
        let Some(key) = key else {
            self.unregistered += 1;
            return self.push(Work::Unregistered(op), held);
        };
        let buffer = held.buffer();
        let (total, piece) = match op {
            Op::Read { from } => (from.len as usize, self.piece.min(READ_PIECE)),
            _ => (buffer.filled(), self.piece),
        };
        let start = buffer.address() + (buffer.filled() - total) as u64;
        let work = |offset: usize, len: usize| Work::Transfer {
            op: op.piece(offset, offset + len == total),
            source: Source::Registered { address: start + offset as u64, key },
            len: len as u32,
        };
        let last = if total <= piece { 0 } else { (total - 1) / piece * piece };
        (0..last).step_by(piece).for_each(|offset| self.push(work(offset, piece), Held::Nothing));
        self.push(work(last, total - last), held);
    }

    /// Gives the requests that wait for a key those that have come. One whose memory cannot be
    /// registered is taken out, and handed to `refuse`.
    pub(super) fn supply_keys(
        &mut self,
        mut key_of: impl FnMut(&Buffer) -> Poll<io::Result<u32>>,
        mut refuse: impl FnMut(Held, io::Error),
    ) {
        if std::mem::take(&mut self.unregistered) == 0 {
            return;
        }
        for WorkRequest { work, held } in self.requests.split_off(self.posted) {
            let Work::Unregistered(op) = work else {
                self.push(work, held);
                continue;
            };
            match key_of(held.buffer()) {
                Poll::Ready(Ok(key)) => self.push_buffer(op, held, Some(key)),
                Poll::Ready(Err(error)) => refuse(held, error),
                Poll::Pending => self.push_buffer(op, held, None),
            }
        }
    }

    pub(super) fn push_binds(&mut self, windows: Vec<Rc<Window>>, ticket: Ticket) {
        self.push_windows(windows, Some(ticket), Held::Binding);
    }

    pub(super) fn push_invalidations(&mut self, windows: Vec<Rc<Window>>, ticket: Option<Ticket>) {
        self.push_windows(windows, ticket, Held::Invalidating);
    }

    /// The last one gets the ticket.
    fn push_windows(
        &mut self,
        windows: Vec<Rc<Window>>,
        mut ticket: Option<Ticket>,
        hold: fn(Rc<Window>, Option<Ticket>) -> Held,
    ) {
        for (rest, window) in (0..windows.len()).rev().zip(windows) {
            self.push(Work::Window, hold(window, ticket.take_if(|_| rest == 0)));
        }
        self.awaited = true;
    }

    /// Sees to it that a completion will come for everything so far.
    pub(super) fn signal(&mut self) {
        if self.posted == self.requests.len() && self.unsignalled > 0 {
            // An empty write needs no key, and the peer does not notice it.
            let op = Op::Write { to: Remote::default(), immediate: None };
            self.push(Work::Transfer { op, source: Source::Inline, len: 0 }, Held::Nothing);
        }
        self.awaited |= self.posted < self.requests.len();
    }

    fn push(&mut self, work: Work, held: Held) {
        self.requests.push_back(WorkRequest { work, held });
    }

    /// Posts all that has gathered and fits, in one call.
    pub(super) fn post(
        &mut self,
        qp: &Qp,
        key: ConnectionKey,
        chain: &mut Chain,
        counters: &Counters,
    ) -> io::Result<()> {
        let end = self.postable();
        if self.posted == end {
            return Ok(());
        }
        chain.requests.clear();
        chain.sources.clear();
        let mut inline = &self.inline[..];
        for index in self.posted..end {
            let (mut request, source) = self.requests[index].describe(&mut inline);
            request.wr_id = WorkId::Send(key, self.first.wrapping_add(index as u16)).into();
            counters.inline_posts.add((request.send_flags != 0).into());
            self.unsignalled += 1;
            self.unsignalled_bytes += source.length as usize;
            if (self.awaited && index + 1 == end)
                || self.unsignalled >= self.signal_every
                || self.unsignalled_bytes >= SIGNAL_BYTES
            {
                request.send_flags |= Flags::IBV_SEND_SIGNALED.0;
                (self.unsignalled, self.unsignalled_bytes) = (0, 0);
                counters.signalled_posts.add(1);
            }
            chain.requests.push(request);
            chain.sources.push(source);
        }
        counters.posts.add(end - self.posted);
        counters.post_batches.add((end - self.posted).div_ceil(self.longest_chain));
        self.posted = end;
        self.awaited &= end < self.requests.len();

        let (count, requests) = (chain.requests.len(), chain.requests.as_mut_ptr());
        let sources = chain.sources.as_mut_ptr();
        // SAFETY: the links stay within the two vectors. Inline bytes are copied during the call,
        // and all other memory is held by its request or a later one (invariant 3).
        let result = unsafe {
            (0..count).for_each(|index| (*requests.add(index)).sg_list = sources.add(index));
            (0..count).step_by(self.longest_chain).try_for_each(|first| {
                let rest = first + 1..count.min(first + self.longest_chain);
                rest.for_each(|index| (*requests.add(index - 1)).next = requests.add(index));
                qp.post_sends(requests.add(first))
            })
        };
        self.inline.drain(..self.inline.len() - inline.len());
        result
    }

    /// Retires the posted requests that come before `sequence`.
    pub(super) fn complete_before(&mut self, sequence: u16, release: impl FnMut(Held)) {
        let count = usize::from(sequence.wrapping_sub(self.first));
        if count <= self.posted {
            self.retire(count, release);
        }
    }

    /// Retires every request. The queue pair must be gone.
    pub(super) fn abandon(&mut self, release: impl FnMut(Held)) {
        self.retire(self.requests.len(), release);
    }

    /// Lets go of the windows that requests hold, which must go before the queue pair does.
    pub(super) fn take_windows(&mut self, release: impl FnMut(Held)) {
        let held = self.requests.iter_mut().map(|request| &mut request.held);
        held.filter(|held| matches!(held, Held::Binding(..) | Held::Invalidating(..)))
            .map(|held| std::mem::replace(held, Held::Nothing))
            .for_each(release);
    }

    fn retire(&mut self, count: usize, mut release: impl FnMut(Held)) {
        self.first = self.first.wrapping_add(count as u16);
        self.posted = self.posted.saturating_sub(count);
        for WorkRequest { held, .. } in self.requests.drain(..count) {
            if let Held::Staged(buffer) = &held {
                self.staged_bytes -= buffer.capacity();
            }
            release(held);
        }
    }
}

impl Held {
    fn buffer(&self) -> &Buffer {
        match self {
            Self::Staged(buffer) | Self::Owned(buffer, _) => buffer,
            _ => unreachable!("only a request for a whole buffer asks for it"),
        }
    }
}

impl WorkRequest {
    /// The request as the device takes it, but for its id, links and signal. It takes its bytes, if
    /// they are inline, off the start of `inline`.
    fn describe(&self, inline: &mut &[u8]) -> (sys::ibv_send_wr, sys::ibv_sge) {
        let mut request = sys::ibv_send_wr::zeroed();
        let mut memory = sys::ibv_sge { addr: 0, length: 0, lkey: 0 };
        match (&self.work, &self.held) {
            (&Work::Transfer { op, source, len }, _) => {
                describe_op(op, &mut request);
                // A length of 0 means 2 GiB to some devices.
                request.num_sge = (len > 0).into();
                memory.length = len;
                match source {
                    Source::Registered { address, key } => {
                        (memory.addr, memory.lkey) = (address, key)
                    }
                    Source::Inline if len == 0 => {}
                    Source::Inline => {
                        memory.addr = inline.as_ptr().expose_provenance() as u64;
                        *inline = &inline[len as usize..];
                        request.send_flags = Flags::IBV_SEND_INLINE.0;
                    }
                }
            }
            (Work::Window, Held::Binding(window, _)) => request = window.bind_request(),
            (Work::Window, Held::Invalidating(window, _)) => request = window.invalidate_request(),
            _ => unreachable!("a request that is posted has its key, or its window"),
        }
        (request, memory)
    }
}

fn describe_op(op: Op, request: &mut sys::ibv_send_wr) {
    let memory = |remote: Remote| sys::wr_t {
        rdma: sys::rdma_t { remote_addr: remote.addr, rkey: remote.key },
    };
    let word = |at: Remote, compare_add, swap| sys::wr_t {
        atomic: sys::atomic_t { remote_addr: at.addr, compare_add, swap, rkey: at.key },
    };
    (request.opcode, request.wr) = match op {
        Op::Send => (IBV_WR_SEND, memory(Remote::default())),
        Op::Write { to, immediate: None } => (IBV_WR_RDMA_WRITE, memory(to)),
        Op::Write { to, immediate: Some(immediate) } => {
            request.imm_data_invalidated_rkey_union.imm_data = immediate.to_be();
            (IBV_WR_RDMA_WRITE_WITH_IMM, memory(to))
        }
        Op::Read { from } => (IBV_WR_RDMA_READ, memory(from)),
        Op::CompareAndSwap { at, expected, new } => {
            (IBV_WR_ATOMIC_CMP_AND_SWP, word(at, expected, new))
        }
        Op::FetchAdd { at, amount } => (IBV_WR_ATOMIC_FETCH_AND_ADD, word(at, amount, 0)),
    };
}
