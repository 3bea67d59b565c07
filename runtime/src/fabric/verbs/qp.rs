//! Queue pairs and shared receive queues.

#![allow(unsafe_code)]

use std::io;
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::Arc;

use super::alarm::Alarm;
use super::cm_events::Endpoint;
use super::cq::Cq;
use super::domain::Domain;
use super::sys::{self, Plain};
use crate::fabric::usage;

/// No call reports how much a device takes inline, so these are tried in turn. The first fills a
/// 256-byte entry of the send queue on common hardware; more would double the queue's size.
pub(super) const INLINE_SIZES: [usize; 4] = [220, 96, 32, 0];

/// How long a peer waits when we have no receive posted: 0.64 ms. The default is 655 ms.
const RNR_DELAY: u8 = 12;

/// Something that receives can be posted to.
pub(super) trait ReceiveQueue {
    /// # Safety
    ///
    /// `chain` is a valid list, whose memory meets invariant 3.
    unsafe fn post_receives(&self, chain: *mut sys::ibv_recv_wr) -> io::Result<()>;
}

pub(super) struct Srq {
    raw: NonNull<sys::ibv_srq>,
    _domain: Arc<Domain>,
}

impl Srq {
    pub(super) fn new(domain: &Arc<Domain>, depth: usize) -> io::Result<Self> {
        let mut attr = sys::ibv_srq_init_attr::zeroed();
        (attr.attr.max_wr, attr.attr.max_sge) = (depth as u32, 1);
        // SAFETY: the domain lives.
        let raw = unsafe { sys::ibv_create_srq(domain.raw(), &mut attr) };
        Ok(Self {
            raw: sys::created(raw, "create a shared receive queue")?,
            _domain: domain.clone(),
        })
    }
}

impl ReceiveQueue for Srq {
    unsafe fn post_receives(&self, chain: *mut sys::ibv_recv_wr) -> io::Result<()> {
        // SAFETY: invariant 1, and the caller's promise.
        let result =
            unsafe { sys::ibv_post_srq_recv(self.raw.as_ptr(), chain, &mut ptr::null_mut()) };
        sys::done(result, "post a receive")
    }
}

impl Drop for Srq {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2.
        unsafe { sys::ibv_destroy_srq(self.raw.as_ptr()) };
    }
}

/// Where a queue pair's messages land.
pub(super) enum Receiving {
    Own { depth: usize },
    Shared(Rc<Srq>),
}

/// A reliable-connection queue pair, with its identifier.
pub(super) struct Qp {
    raw: NonNull<sys::ibv_qp>,
    pub(super) endpoint: Endpoint,
    pub(super) alarm: Arc<Alarm>,
    pub(super) max_inline: usize,
    domain: Arc<Domain>,
    _queues: (Rc<Cq>, Receiving),
}

impl Qp {
    pub(super) fn new(
        endpoint: Endpoint,
        domain: &Arc<Domain>,
        cq: &Rc<Cq>,
        send_depth: usize,
        receiving: Receiving,
    ) -> io::Result<Self> {
        let (recv_depth, srq) = match &receiving {
            Receiving::Own { depth } => (*depth as u32, ptr::null_mut()),
            Receiving::Shared(srq) => (0, srq.raw.as_ptr()),
        };
        let create = |max_inline: usize| {
            let cap = sys::ibv_qp_cap {
                max_send_wr: send_depth as u32,
                max_recv_wr: recv_depth,
                max_send_sge: 1,
                max_recv_sge: recv_depth.min(1),
                max_inline_data: max_inline as u32,
            };
            let (send_cq, recv_cq, qp_type) = (cq.raw(), cq.raw(), sys::ibv_qp_type::IBV_QPT_RC);
            let mut attr =
                sys::ibv_qp_init_attr { send_cq, recv_cq, srq, cap, qp_type, ..Plain::zeroed() };
            // SAFETY: all these objects live, and `Self` keeps them so (invariant 2).
            let result = unsafe { sys::rdma_create_qp(endpoint.id.raw(), domain.raw(), &mut attr) };
            sys::done(result, "create a queue pair").map(|()| max_inline)
        };
        // A deep queue may leave less room than the device had when it was tried.
        let most = domain.device.inline_bytes;
        let retry = |result: io::Result<usize>, size| result.or_else(|_| create(size));
        let smaller = INLINE_SIZES.into_iter().filter(|&size| size < most);
        let max_inline = smaller.fold(create(most), retry)?;
        // SAFETY: the identifier lives.
        let raw = sys::created(unsafe { (*endpoint.id.raw()).qp }, "create a queue pair")?;

        let (domain, _queues) = (domain.clone(), (cq.clone(), receiving));
        let qp = Self { raw, endpoint, alarm: Arc::default(), max_inline, domain, _queues };
        qp.domain.alarms.0.lock().insert(qp.number(), qp.alarm.clone());
        usage::QUEUE_PAIRS.add(1);
        Ok(qp)
    }

    pub(super) fn number(&self) -> u32 {
        // SAFETY: invariant 1, and this field never changes.
        unsafe { (*self.raw.as_ptr()).qp_num }
    }

    /// Call it once connected. A device that refuses is only slower when we fall behind.
    pub(super) fn shorten_rnr_delay(&self) {
        let mut attr = sys::ibv_qp_attr { min_rnr_timer: RNR_DELAY, ..Plain::zeroed() };
        let mask = sys::ibv_qp_attr_mask::IBV_QP_MIN_RNR_TIMER.0 as i32;
        // SAFETY: invariant 1.
        unsafe { sys::ibv_modify_qp(self.raw.as_ptr(), &mut attr, mask) };
    }

    /// # Safety
    ///
    /// `chain` is a valid list, whose memory meets invariant 3.
    pub(super) unsafe fn post_sends(&self, chain: *mut sys::ibv_send_wr) -> io::Result<()> {
        // SAFETY: invariant 1, and the caller's promise.
        let result = unsafe { sys::ibv_post_send(self.raw.as_ptr(), chain, &mut ptr::null_mut()) };
        sys::done(result, "post a work request")
    }
}

impl ReceiveQueue for Qp {
    unsafe fn post_receives(&self, chain: *mut sys::ibv_recv_wr) -> io::Result<()> {
        // SAFETY: invariant 1, and the caller's promise.
        let result = unsafe { sys::ibv_post_recv(self.raw.as_ptr(), chain, &mut ptr::null_mut()) };
        sys::done(result, "post a receive")
    }
}

impl Drop for Qp {
    fn drop(&mut self) {
        self.domain.alarms.0.lock().remove(&self.number());
        // SAFETY: invariants 1 and 2.
        unsafe { sys::rdma_destroy_qp(self.endpoint.id.raw()) };
        usage::QUEUE_PAIRS.subtract(1);
    }
}
