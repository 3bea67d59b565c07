//! A completion queue with its channel, and the completions that it yields.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::domain::Domain;
use super::sys::{self, Plain, ibv_wc_status::*};
use crate::fabric::Message;
use crate::fabric::link::not_granted;

struct Channel {
    raw: NonNull<sys::ibv_comp_channel>,
    _domain: Arc<Domain>,
}

impl Drop for Channel {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2.
        unsafe { sys::ibv_destroy_comp_channel(self.raw.as_ptr()) };
    }
}

pub(super) struct Cq {
    raw: NonNull<sys::ibv_cq>,
    channel: Channel,
    /// From asking for an event until reading it. So the channel never holds more than one.
    armed: Cell<bool>,
    /// Acknowledging takes a lock, so it is left until the end.
    unacknowledged: Cell<u32>,
}

impl Cq {
    pub(super) fn new(domain: &Arc<Domain>, capacity: usize, vector: u32) -> io::Result<Self> {
        let context = domain.context.raw();
        // SAFETY: the context is open.
        let raw = unsafe { sys::ibv_create_comp_channel(context) };
        let raw = sys::created(raw, "create a completion channel")?;
        let channel = Channel { raw, _domain: domain.clone() };
        // SAFETY: the context is open, and the channel is its own.
        let raw = unsafe {
            let channel = channel.raw.as_ptr();
            sys::ibv_create_cq(context, capacity as i32, ptr::null_mut(), channel, vector as i32)
        };
        let raw = sys::created(raw, "create a completion queue")?;
        let cq = Self { raw, channel, armed: Cell::new(false), unacknowledged: Cell::new(0) };
        sys::set_nonblocking(cq.as_raw_fd())?;
        Ok(cq)
    }

    pub(super) fn raw(&self) -> *mut sys::ibv_cq {
        self.raw.as_ptr()
    }

    /// Fills the start of `batch`, and returns that part.
    pub(super) fn poll<'a>(&self, batch: &'a mut [Completion]) -> io::Result<&'a [Completion]> {
        let (room, start) = (batch.len() as i32, batch.as_mut_ptr().cast());
        // SAFETY: `Completion` is a transparent `ibv_wc`, and there is room for that many.
        let count = unsafe { sys::ibv_poll_cq(self.raw(), room, start) };
        let count = usize::try_from(count);
        Ok(&batch[..count.map_err(|_| io::Error::other("cannot poll the completion queue"))?])
    }

    /// Has the next completion make the descriptor readable.
    pub(super) fn arm(&self) -> io::Result<()> {
        if self.armed.replace(true) {
            return Ok(());
        }
        // SAFETY: invariant 1.
        sys::done(unsafe { sys::ibv_req_notify_cq(self.raw(), 0) }, "arm the completion queue")
    }

    /// Reads the event that made the descriptor readable.
    pub(super) fn take_event(&self) -> io::Result<()> {
        let (mut cq, mut context) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: invariant 1, and the call only writes to the two variables.
        if unsafe { sys::ibv_get_cq_event(self.channel.raw.as_ptr(), &mut cq, &mut context) } != 0 {
            return Err(io::Error::last_os_error());
        }
        self.armed.set(false);
        self.unacknowledged.set(self.unacknowledged.get().wrapping_add(1));
        Ok(())
    }
}

impl AsRawFd for Cq {
    fn as_raw_fd(&self) -> RawFd {
        // SAFETY: invariant 1, and this field never changes.
        unsafe { (*self.channel.raw.as_ptr()).fd }
    }
}

impl Drop for Cq {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2. The library's counts wrap as ours does.
        unsafe {
            sys::ibv_ack_cq_events(self.raw(), self.unacknowledged.get());
            sys::ibv_destroy_cq(self.raw());
        }
    }
}

/// A work completion.
#[repr(transparent)]
pub(super) struct Completion(sys::ibv_wc);

impl Default for Completion {
    fn default() -> Self {
        Self(sys::ibv_wc::zeroed())
    }
}

impl Completion {
    pub(super) fn id(&self) -> u64 {
        self.0.wr_id
    }

    pub(super) fn queue_pair(&self) -> u32 {
        self.0.qp_num
    }

    /// Whether the request was merely dropped, because its queue pair had broken before.
    pub(super) fn is_flushed(&self) -> bool {
        self.0.status == IBV_WC_WR_FLUSH_ERR
    }

    /// After an error, only the id and the queue pair are valid.
    pub(super) fn check(&self) -> io::Result<()> {
        use io::ErrorKind::*;
        let (kind, cause) = match self.0.status {
            IBV_WC_SUCCESS => return Ok(()),
            IBV_WC_REM_ACCESS_ERR => return Err(not_granted()),
            IBV_WC_RETRY_EXC_ERR => (TimedOut, "the peer does not answer"),
            IBV_WC_RNR_RETRY_EXC_ERR => (ConnectionAborted, "the peer had no receive posted"),
            IBV_WC_LOC_LEN_ERR => (InvalidData, "the peer sent too long a message"),
            IBV_WC_REM_INV_REQ_ERR => (InvalidInput, "the peer refused the request"),
            IBV_WC_WR_FLUSH_ERR => (ConnectionAborted, "the queue pair has broken"),
            _ => (ConnectionAborted, "a work request failed"),
        };
        // SAFETY: the library returns a static string for every number.
        let status = unsafe { sys::string(sys::ibv_wc_status_str(self.0.status)) };
        Err(io::Error::new(kind, format!("{cause} ({status})")))
    }

    /// What a receive that succeeded has brought.
    pub(super) fn message(&self) -> Message {
        if self.0.opcode == sys::ibv_wc_opcode::IBV_WC_RECV_RDMA_WITH_IMM {
            // SAFETY: both fields of the union are integers.
            let immediate = unsafe { self.0.imm_data_invalidated_rkey_union.imm_data };
            return Message::Immediate(u32::from_be(immediate));
        }
        Message::Data(self.0.byte_len as usize)
    }
}
