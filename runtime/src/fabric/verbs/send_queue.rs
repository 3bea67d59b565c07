//! The work requests of one queue pair, from when they start until they complete.
//!
//! Requests gather during a turn of the loop, and are posted as one chain. They complete in order,
//! so one completion stands for all before it, and most requests ask for none. Those still take up
//! room, and keep their memory, until a later one completes.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::domain::{Window, remote_flags};
use super::mechanisms::Mechanisms;
use super::qp::Qp;
use super::sys::{self, Plain, ibv_send_flags as Flags, ibv_wr_opcode::*};
use super::work::{ConnectionKey, WorkId};
use crate::fabric::link::{COPIED_BYTES, Gather, Op};
use crate::fabric::outcomes::Ticket;
use crate::fabric::{Access, Buffer, Remote};
use crate::stats::Counters;

/// A completion is asked for after this many requests or bytes, even if nobody waits for it.
const SIGNAL_REQUESTS: usize = 16;
const SIGNAL_BYTES: usize = 64 << 10;

/// What a request keeps alive until it completes (invariant 3).
pub(super) enum Held {
    /// It needs no memory, or a later request holds it.
    Nothing,
    Staged(Buffer),
    Owned(Buffer, Ticket),
    Shared(#[expect(dead_code, reason = "it is held to be dropped")] Arc<Buffer>),
    Window(Rc<Window>, Ticket),
}

enum Work {
    Transfer { op: Op, source: Source, len: u32 },
    Bind(Access),
}

#[derive(Clone, Copy)]
enum Source {
    /// At this offset in `SendQueue::inline`.
    Inline(usize),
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
    /// The bytes of the inline requests that are not yet posted. They are never beyond `depth`.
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
    pub(super) fn new(depth: usize, mechanisms: Mechanisms) -> Self {
        Self {
            requests: VecDeque::new(),
            first: 0,
            posted: 0,
            depth,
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

    /// When there is none, a completion is sure to come: both limits are beyond those for signalling.
    pub(super) fn has_room(&self) -> bool {
        self.requests.len() < self.depth && self.staged_bytes < COPIED_BYTES
    }

    pub(super) fn should_post(&self) -> bool {
        self.posted < self.requests.len().min(self.depth)
    }

    pub(super) fn push_inline(&mut self, op: Op, data: &mut Gather<'_>, len: usize) {
        let source = Source::Inline(self.inline.len());
        data.take(len, |bytes| self.inline.extend_from_slice(bytes));
        self.push(Work::Transfer { op, source, len: len as u32 }, Held::Nothing);
    }

    pub(super) fn push_staged(&mut self, op: Op, buffer: Buffer, key: u32) {
        let source = Source::Registered { address: buffer.address(), key };
        self.staged_bytes += buffer.capacity();
        self.push(Work::Transfer { op, source, len: buffer.len() as u32 }, Held::Staged(buffer));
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

    /// Splits the transfer into requests of at most `piece` bytes.
    pub(super) fn push_owned(
        &mut self,
        op: Op,
        buffer: Buffer,
        key: u32,
        ticket: Ticket,
        piece: usize,
    ) {
        let total = if let Op::Read { from } = op { from.len as usize } else { buffer.len() };
        let start = buffer.address() + (buffer.len() - total) as u64;
        let work = |offset: usize, len: usize| Work::Transfer {
            op: op.piece(offset, offset + len == total),
            source: Source::Registered { address: start + offset as u64, key },
            len: len as u32,
        };
        let last = total.saturating_sub(1) / piece * piece;
        (0..last).step_by(piece).for_each(|offset| self.push(work(offset, piece), Held::Nothing));
        self.push(work(last, total - last), Held::Owned(buffer, ticket));
        self.awaited = true;
    }

    pub(super) fn push_bind(&mut self, window: Rc<Window>, access: Access, ticket: Ticket) {
        self.push(Work::Bind(access), Held::Window(window, ticket));
        self.awaited = true;
    }

    /// Sees to it that a completion will come for everything so far.
    pub(super) fn signal(&mut self) {
        if self.posted == self.requests.len() && self.unsignalled > 0 {
            // An empty write needs no key, and the peer does not notice it.
            let op = Op::Write { to: Remote::default(), immediate: None };
            self.push(Work::Transfer { op, source: Source::Inline(0), len: 0 }, Held::Nothing);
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
        let end = self.requests.len().min(self.depth);
        if self.posted == end {
            return Ok(());
        }
        chain.requests.clear();
        chain.sources.clear();
        for index in self.posted..end {
            let (mut request, source) = self.requests[index].describe(&self.inline);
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
        self.inline.clear();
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

    /// Lets go of the windows that wait to be bound, which must go before the queue pair does.
    pub(super) fn take_windows(&mut self, release: impl FnMut(Held)) {
        let held = self.requests.iter_mut().map(|request| &mut request.held);
        held.filter(|held| matches!(held, Held::Window(..)))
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

impl WorkRequest {
    /// The request as the device takes it, but for its id, links and signal.
    fn describe(&self, inline: &[u8]) -> (sys::ibv_send_wr, sys::ibv_sge) {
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
                    Source::Inline(_) if len == 0 => {}
                    Source::Inline(offset) => {
                        memory.addr = inline[offset..].as_ptr().expose_provenance() as u64;
                        request.send_flags = Flags::IBV_SEND_INLINE.0;
                    }
                }
            }
            (&Work::Bind(access), Held::Window(window, _)) => {
                let region = window.mr.fields();
                let bind_info = sys::ibv_mw_bind_info {
                    mr: window.mr.raw(),
                    addr: region.addr.addr() as u64,
                    length: region.length as u64,
                    mw_access_flags: remote_flags(access),
                };
                request.opcode = IBV_WR_BIND_MW;
                request.bind_mw_tso_union.bind_mw =
                    sys::bind_mw_t { mw: window.raw(), rkey: window.key(), bind_info };
            }
            (Work::Bind(_), _) => {
                unreachable!("a bind holds its window until nothing is posted any more")
            }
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
